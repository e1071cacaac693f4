/* Starting points for a sample.
 *
 * A plan has a head that moves with time and a rest that is tied to the end of the horizon. So the
 * last plan is cut, and stages are removed or repeated there: where that would have been best a
 * sample ago, or else where the plan changes least. Stages take their values and matrices along.
 * When the state has only jittered, the plan stays where it is and so do its factors. */
#include "control.h"

/* A plan that fits this well is not worth new matrices. */
#define FS_JITTER 2e-4
/* The likelier of staying and shifting is given up only for this share of its mismatch. */
#define FS_CLEARLY_NEARER 0.5
/* A variable that moves less says little about the cut, so it hardly votes. */
#define FS_INDIFFERENT 2e-3
/* A later cut must win by this much, since the earlier keeps more factors. */
#define FS_LEAST_VOTE 0.05

/* New stage k takes old stage k + shift up to the cut, and after it the old stage that is equally
 * far from the end. */
typedef struct {
    int shift, cut, branch; /* branch: the root's child that the plant went to */
    int shrink;             /* old horizon - new horizon */
    fs_real mismatch;
} fs_splice;

static int fs_source_stage(const fs_splice *splice, int stage) {
    const int head = (stage < splice->cut ? stage : splice->cut) + splice->shift;
    return stage <= splice->cut || stage + splice->shrink < head ? head : stage + splice->shrink;
}

static fs_real fs_state_gap(const fs_workspace *w, int i, const fs_real *x) {
    return fs_distance(FS_ND, w->now->point[i].v + FS_NU, x);
}

/* The best cut for this shift. Stages that branch cannot be cut, so a tree is cut below them. */
static fs_splice fs_best_cut(const fs_workspace *w, int horizon, fs_splice splice) {
    const fs_tree *tree = &w->ocp->tree;
    const int old = tree->horizon;
    const int last = horizon - 1 < old - 1 - splice.shift ? horizon - 1 : old - 1 - splice.shift;
    fs_splice best = splice;
    fs_real least = INFINITY;
    best.cut = last;
    if (splice.shift == splice.shrink)
        return best;
    for (splice.cut = last; splice.cut >= tree->depth; splice.cut--) {
        const int follows = tree->first[splice.cut + 1 + splice.shift];
        const int placed = tree->first[fs_source_stage(&splice, splice.cut + 1)];
        const fs_real gap = fs_state_gap(w, follows, w->now->point[placed].v + FS_NU);
        if (gap < least) {
            least = gap;
            best.cut = splice.cut;
        }
    }
    best.mismatch += isfinite(least) ? least : 0.0;
    return best;
}

/* Each variable of each stage votes on whether it has moved with time. Distances alone would let a
 * position that grows for ever outweigh the inputs. */
FS_INTERNAL void fs_learn_cut(fs_solver *s) {
    const fs_workspace *w = &s->work;
    fs_real votes = 0.0, most = 0.0;
    s->last_cut = 0;
    if (w->ocp->tree.depth > 0 || s->plan_age > 0 || s->plan_horizon == 0 ||
        s->plan_reach != w->ocp->tree.horizon)
        return;
    for (int i = 0; i + 1 < w->ocp->tree.horizon; i++) {
        fs_real moved = 0.0;
        for (int j = 0; j < FS_NV; j++) {
            const fs_real v = w->trial->point[i].v[j];
            const fs_real stay = fabs(v - s->plan[i][j]), move = fabs(v - s->plan[i + 1][j]);
            moved += (stay - move) / (stay + move + FS_INDIFFERENT);
        }
        votes += moved;
        if (votes > most + FS_LEAST_VOTE) {
            most = votes;
            s->last_cut = i + 1;
        }
    }
}

static fs_splice fs_choose_splice(const fs_solver *s, int horizon) {
    const fs_workspace *w = &s->work;
    const fs_real *root = s->ocp.root;
    const fs_tree *tree = &w->ocp->tree;
    const fs_splice stay = {0, 0, 0, tree->horizon - horizon, fs_state_gap(w, 0, root)};
    if (fs_tries_tail(s) && !s->ocp.varies && stay.mismatch <= FS_TAIL_STAYS)
        return stay;
    fs_splice move = {1, 0, 0, stay.shrink, INFINITY};
    for (int k = 0; k < tree->node[0].children; k++)
        if (fs_state_gap(w, 1 + k, root) < move.mismatch) {
            move.mismatch = fs_state_gap(w, 1 + k, root);
            move.branch = k;
        }
    const fs_splice stayed = fs_best_cut(w, horizon, stay);
    /* In a tree that stops branching, the scenarios fan out from the root as they did before.
     * Stages that are not a sample long cannot move up by one. */
    if (FS_GRID || FS_DURATION || tree->horizon < 2 ||
        (tree->depth > 0 && tree->depth < tree->horizon))
        return stayed;
    if (s->last_cut > 0 && move.shrink == 0 && s->last_cut <= horizon - 1) {
        move.cut = s->last_cut - 1;
        return stay.mismatch + FS_JITTER < FS_CLEARLY_NEARER * move.mismatch ? stayed : move;
    }
    move = fs_best_cut(w, horizon, move);
    return move.mismatch + FS_JITTER < FS_CLEARLY_NEARER * stayed.mismatch ? move : stayed;
}

/* The old node for a new one: the same path, after the branch taken if the plan is shifted. */
static int fs_source_node(const fs_tree *tree, const fs_splice *splice, int i) {
    const int stage = tree->node[i].stage, source = fs_source_stage(splice, stage);
    long long index = i - tree->first[stage], width = fs_tree_width(tree, stage);
    if (splice->shift && stage < tree->depth + (source <= stage)) {
        index += splice->branch * width;
        width *= tree->node[0].children;
    }
    return tree->first[source] + (int)(index * fs_tree_width(tree, source) / width);
}

static void fs_set_root(fs_workspace *w) {
    fs_point *point = &w->now->point[0];
    w->drift[0] = INFINITY;
    memcpy(point->v + FS_NU, w->ocp->root, sizeof w->ocp->root);
    memset(point->lambda, 0, sizeof point->lambda);
}

/* Moves what is known of a chain's nodes up by one, as far as the cut, which gets another child. */
static void fs_move_up(fs_workspace *w, int cut) {
    const size_t count = (size_t)cut;
    memmove(&w->now->values[1], &w->now->values[2], count * sizeof w->now->values[0]);
    memmove(&w->qp.node[1], &w->qp.node[2], count * sizeof w->qp.node[0]);
    memmove(&w->drift[1], &w->drift[2], count * sizeof w->drift[0]);
    memmove(&w->roughness[1], &w->roughness[2], count * sizeof w->roughness[0]);
    w->drift[0] = w->drift[cut] = INFINITY; /* which makes the factors up to there stale too */
}

FS_INTERNAL FS_COMPACT void fs_start_warm(fs_solver *s, const fs_entry *entry) {
    const fs_splice splice = fs_choose_splice(s, entry->horizon);
    fs_workspace *w = &s->work;
    fs_tree *tree = &s->ocp.tree;
    const int old_inner = tree->inner;
    fs_tree_select(tree, entry);
    if (splice.shift || splice.shrink) {
        const int first = splice.shift ? 0 : tree->first[splice.cut + 1];
        for (int i = first; i < tree->nodes; i++) {
            const int source = fs_source_node(tree, &splice, i);
            w->trial->point[i] = w->now->point[source];
            if (i < tree->inner && source >= old_inner)
                fs_terminal_law(w->ocp, tree->node[i].realisation, w->trial->point[i].v);
        }
        memcpy(w->now->point + first, w->trial->point + first,
               (size_t)(tree->nodes - first) * sizeof(fs_point));
        /* Stages that differ in their data or their rows cannot stand in for each other. */
        const int alike = tree->depth == 0 && !FS_HELD && !FS_STAGED && !w->ocp->varies;
        w->swept = 0;
        int unknown = splice.shift ? 0 : tree->first[splice.cut];
        if (splice.shift && alike) {
            fs_move_up(w, splice.cut);
            unknown = splice.shrink ? splice.cut : tree->nodes;
        }
        for (int i = unknown; i < tree->nodes; i++)
            w->drift[i] = INFINITY;
    }
    fs_set_root(w);
}
