/* The continuation of a short plan: the tail, moved by its own gains to start from the plan's
 * leaves, with its inputs bent where they would cross a limit. */
#include "tail.h"

#define FS_CROSSING FS_EITHER(10.0, 1.0) /* tolerances: a row that is passed by no more is kept */
#define FS_MOST_REPAIRS 4                /* of the input of one node */
#define FS_MOST_CHECKS 3    /* with the model, each of which may refine the continuation */
#define FS_MODEL_ERROR 1e-4 /* that a continuation may have; the integrator is allowed as much */
#define FS_REGION_SLIP 1.2  /* of the region's form; a plan slides along its edge on a tangent */

/* Quicker than fs_max. It drops a NaN for the next value, but along a tail that is NaN too. */
FS_INLINE fs_real fs_greater_of(fs_real most, fs_real value) {
    return most > value ? most : value;
}

/* Where the tail takes over from a leaf: at the far end of the spring. Returns its stretch. */
static fs_real fs_take_over(const fs_nlp *s, const fs_tail *tail, const fs_anchor *anchor,
                            const fs_real *x, fs_real *d) {
    fs_real dx[FS_NX], stretch = 0.0;
    for (int j = 0; j < FS_NX; j++)
        d[j] = dx[j] = x[j] - anchor->x[j];
    for (int j = 0; tail->softened && j < FS_NX; j++) {
        d[j] -= (anchor->correction[j] + fs_dot(FS_NX, anchor->P[j], dx)) / fs_stiffest(s);
        stretch = fs_max(stretch, fabs(d[j] - dx[j]));
    }
    return stretch;
}

/* The hard row that a stage of the continuation crosses most. */
typedef struct {
    fs_real amount; /* negative below the lower bound */
    int node, row;
} fs_crossing;

/* Notes what the move d does to a node's rows on its input, or to those on its state alone. */
FS_INLINE void fs_watch_rows(const fs_nlp *s, fs_tail_node at, const fs_real *d, int i,
                             int on_input, const fs_real *errors, fs_outlook *outlook,
                             fs_crossing *worst) {
    const fs_real slack = FS_CROSSING * s->settings.tolerance;
    FS_UNROLL
    for (int row = 0; row < FS_NB + FS_NG; row++) {
        if (fs_row_on_input[row] != on_input)
            continue;
        const int side = at.step->side[row];
        const fs_real error = errors && row >= FS_NB ? errors[row - FS_NB] : 0.0;
        const fs_real value = fs_qp_row(at.node, row, d) + error;
        const fs_real below = at.node->lower[row] - value, above = value - at.node->upper[row];
        const fs_real excess = fs_greater_of(below, above);
        if (row >= FS_NU && fs_row_soft[row] + fs_row_quadratic[row] == 0.0)
            outlook->excess = fs_greater_of(outlook->excess, excess);
        if (excess > slack) {
            outlook->switches |= side != (above > 0.0 ? FS_ABOVE : FS_BELOW);
            const fs_crossing crossing = {above > 0.0 ? above : -below, i, row};
            if (s->soft[row] == 0.0 && fabs(crossing.amount) > fabs(worst->amount))
                *worst = crossing;
        } else if (side != FS_FREE) {
            const fs_real mu = at.factor->force[row] + at.factor->stiffness[row] * value;
            outlook->switches |= !fs_is_held(side) ||
                                 (side * mu < -slack && s->lower[row] < s->upper[row]) ||
                                 (s->soft[row] > 0.0 && side * mu > s->soft[row]);
        }
    }
}

/* Moves the input of node i at the least cost so that a crossed row comes back to its bound.
 * Inputs that would leave their own bounds stay. Returns 0 if no input can do it. */
static FS_APART int fs_steer_clear(fs_nlp *s, fs_tail *tail, int i, fs_crossing crossing) {
    const fs_tail_node at = fs_tail_at(s, tail, i), hit = fs_tail_at(s, tail, crossing.node);
    fs_real effect[FS_NU], way[FS_NU];
    int blocked[FS_NU];
    for (int j = 0; j < FS_NU; j++) {
        fs_real unit[FS_NV] = {0.0};
        unit[j] = crossing.node == i;
        for (int k = 0; crossing.node != i && k < FS_NX; k++)
            unit[FS_NU + k] = fs_qp_slope(hit.node, k, j);
        effect[j] = fs_qp_row(hit.node, crossing.row, unit);
        const fs_real room = effect[j] * crossing.amount > 0.0 ? at.step->d[j] - at.node->lower[j]
                                                               : at.node->upper[j] - at.step->d[j];
        blocked[j] = room <= FS_RESOLUTION;
        way[j] = blocked[j] ? 0.0 : effect[j];
    }
    fs_riccati_divide(at.factor, way);
    for (int j = 0; j < FS_NU; j++)
        way[j] = blocked[j] ? 0.0 : way[j];
    const fs_real gain = fs_dot(FS_NU, effect, way);
    if (!(gain > 0.0))
        return 0;
    fs_add(FS_NU, -crossing.amount / gain, way, at.step->d);
    return 1;
}

/* Gives a node of the continuation its input, and its children their states. */
FS_INLINE void fs_continue_node(fs_nlp *s, fs_tail *tail, int i, int refined, fs_outlook *outlook) {
    const fs_tail_node at = fs_tail_at(s, tail, i);
    const fs_node *node = &s->tree.node[i];
    fs_real d[FS_NV];
    FS_UNROLL
    for (int j = FS_NU; j < FS_NV; j++)
        d[j] = at.step->d[j];
    fs_substitute(at.factor, 1.0, d);
    for (int repairs = 0;; repairs++) {
        fs_crossing worst = {0.0, 0, 0};
        FS_UNROLL
        for (int j = 0; j < FS_NU; j++) {
            const fs_real wanted = d[j];
            at.step->d[j] = d[j] = fs_clamp(wanted, at.node->lower[j], at.node->upper[j]);
            outlook->steering = fs_greater_of(outlook->steering, fabs(d[j]));
            outlook->switches |= fabs(d[j] - wanted) > FS_CROSSING * s->settings.tolerance;
        }
        fs_watch_rows(s, at, d, i, 1, refined ? tail->error[i].row : NULL, outlook, &worst);
        for (int child = node->first_child; child < node->first_child + node->children; child++) {
            const fs_tail_node to = {&s->qp.node[child], &s->qp.factor[child], &s->qp.step[child]};
            fs_real x[FS_NV] = {0.0};
            FS_UNROLL
            for (int j = 0; j < FS_NX; j++) {
                const fs_real error = refined ? tail->error[child].state[j] : 0.0;
                const fs_real state = to.node->b[j] + error + fs_qp_edge(to.node, j, d);
                to.step->d[FS_NU + j] = x[FS_NU + j] = state;
                if (j < FS_ND)
                    outlook->distance =
                        fs_greater_of(outlook->distance, tail->matters[j] * fabs(state));
            }
            fs_watch_rows(s, to, x, child, 0, refined ? tail->error[child].row : NULL, outlook,
                          &worst);
        }
        if (worst.amount == 0.0)
            return;
        if (repairs == FS_MOST_REPAIRS || !fs_steer_clear(s, tail, i, worst)) {
            outlook->crosses = 1;
            return;
        }
        for (int j = 0; j < FS_NU; j++)
            d[j] = at.step->d[j];
    }
}

/* One pass down the tail, from the states that its first nodes have been given. */
static FS_APART fs_outlook fs_continue(fs_nlp *s, fs_tail *tail, int first, int refined,
                                       fs_outlook before) {
    fs_outlook outlook = before;
    for (int i = first; i < s->tree.first[FS_MAX_HORIZON]; i++)
        fs_continue_node(s, tail, i, refined, &outlook);
    return outlook;
}

/* Evaluates the model along the continuation, and notes how it differs from the linearisation.
 * Returns the largest difference that the continuation does not yet allow for. */
static FS_APART fs_real fs_check_continuation(fs_nlp *s, fs_tail *tail, int first, int refined) {
    const fs_tree *tree = &s->tree;
    const int end = tree->first[FS_MAX_HORIZON + 1], offset = fs_tail_offset(tree, tail);
    fs_iterate *it = s->trial;
    fs_real largest = 0.0;
    if (!refined)
        memset(tail->error + first, 0, (size_t)(end - first) * sizeof tail->error[0]);
    for (int i = tree->inner; i < tree->nodes; i++)
        tail->seam[i - tree->inner].leaf = it->point[i];
    for (int i = first; i < end; i++)
        fs_continued(s, tail, i - offset, it->point[i].v);
    fs_evaluate_on_tail(s, tail, first, FS_VALUE);
    for (int i = first; i < end; i++) {
        const fs_tail_node at = fs_tail_at(s, tail, i);
        for (int j = 0; tree->node[i].parent >= first && j < FS_NX; j++) {
            const fs_real defect = it->values[i].next[j] - it->point[i].v[FS_NU + j];
            tail->error[i].state[j] += defect;
            largest = fs_max(largest, fabs(defect));
        }
        for (int j = 0; j < FS_NG; j++) {
            const int row = FS_NB + j;
            const fs_real value = it->values[i].row[j];
            tail->error[i].row[j] = value - tail->row[i][j] - fs_qp_row(at.node, row, at.step->d);
            if (s->soft[row] == 0.0 &&
                (isfinite(at.node->lower[row]) || isfinite(at.node->upper[row])))
                largest = fs_max(largest, fs_max(s->lower[row] - value, value - s->upper[row]));
        }
    }
    for (int i = tree->inner; i < tree->nodes; i++)
        it->point[i] = tail->seam[i - tree->inner].leaf;
    return largest;
}

/* Whether the linearisation could hide a crossing. Its error is of the second order in the
 * distance. Where the anchors were stiff, no input is left to make up for any. */
static int fs_needs_check(const fs_nlp *s, const fs_tail *tail, const fs_outlook *outlook) {
    const fs_real harmless = tail->softened ? FS_CROSSING * s->settings.tolerance : FS_MODEL_ERROR;
    return outlook->excess + outlook->distance > 0.0 &&
           outlook->distance * outlook->distance > harmless;
}

static void fs_watch_regions(const fs_nlp *s, const fs_tail *tail, fs_outlook *outlook) {
    for (int i = s->tree.first[FS_MAX_HORIZON]; i < s->tree.first[FS_MAX_HORIZON + 1]; i++) {
        const fs_target *target = &s->target[s->tree.node[i].realisation];
        fs_real x[FS_NX];
        for (int j = 0; j < FS_NX; j++)
            x[j] = tail->point[i].v[FS_NU + j] + s->qp.step[i].d[FS_NU + j];
        const fs_real form = target->has_region ? fs_region_form(target, x) : INFINITY;
        outlook->in_region &= form <= FS_REGION_EDGE;
        outlook->switches |= FS_REGION && form > FS_REGION_SLIP;
    }
}

FS_INTERNAL FS_APART fs_outlook fs_look_ahead(fs_nlp *s, fs_tail *tail, fs_real radius) {
    const fs_tree *tree = &s->tree;
    const int first = tree->first[FS_SEAM + tail->shift];
    const fs_real slack = FS_CROSSING * s->settings.tolerance;
    fs_outlook outlook = {.excess = -INFINITY, .in_region = 1};
    for (int k = 0; k < tree->nodes - tree->inner; k++) {
        fs_real *d = fs_tail_at(s, tail, first + k).step->d + FS_NU;
        const fs_real *x = s->trial->point[tree->inner + k].v + FS_NU;
        outlook.crosses |= fs_take_over(s, tail, &s->anchor[k], x, d) > slack;
        outlook.distance = fs_max(outlook.distance, fs_departure(tail, d));
    }
    for (int checks = 0;; checks++) {
        outlook = fs_continue(s, tail, first, checks > 0, outlook);
        if (outlook.crosses || !(outlook.distance <= radius) || !fs_needs_check(s, tail, &outlook))
            break;
        const fs_real error = fs_check_continuation(s, tail, first, checks > 0);
        if (error <= (tail->softened ? slack : FS_MODEL_ERROR))
            break;
        if ((outlook.crosses = checks + 1 == FS_MOST_CHECKS || !isfinite(error)))
            break;
    }
    fs_watch_regions(s, tail, &outlook);
    return outlook;
}
