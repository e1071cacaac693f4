/* Gives the branches of the tree to the critical realisations that the verifier has found.
 *
 * The tree keeps its shape. The other branches hold realisations that stand for the grid in the
 * cost, or that were critical in earlier samples, as they often are again. */
#include "control.h"

/* After so many reviews without a claim, a realisation gives way before a branch's first
 * realisation. */
#define FS_IDLE_REVIEWS 20

/* ---- Changing a branch ---- */

/* Tells every branch the values of all, for the rows that each of them has. */
static void fs_spread_values(fs_solver *s) {
    for (int branch = 0; FS_NBRANCHES > 0 && branch < FS_NR; branch++)
        for (int other = 0; other < FS_NR; other++)
            fs_realise(s->ocp.kept[other],
                       s->ocp.target[branch].theta + FS_BRANCHES_AT + other * FS_NUNCERTAIN);
}

FS_INTERNAL void fs_restart_branch(fs_solver *s, int branch) {
    fs_branches *c = &s->branches;
    s->ocp.kept[branch] = c->coming[branch] = fs_first_kept[branch];
    c->idle[branch] = FS_IDLE_REVIEWS;
    c->shared = c->aimless[branch] = 0;
    fs_spread_values(s);
}

/* Where the targets have moved since a branch's first one was put aside, it is designed anew. */
FS_INTERNAL void fs_restart_branches(fs_solver *s) {
    fs_branches *c = &s->branches;
    for (int branch = 0; branch < FS_NR; branch++) {
#if FS_RETARGET
        const fs_real *then = c->first_parameters[branch];
        if (s->ocp.kept[branch] != fs_first_kept[branch]) {
            if (fs_distance(FS_NP, then, s->targeting.state.parameters) != 0.0) {
                c->coming[branch] = fs_first_kept[branch];
                c->like[branch] = FS_NOMINAL;
                c->idle[branch] = FS_IDLE_REVIEWS;
                continue;
            }
            memset(&s->targeting.design[branch], 0, sizeof(fs_design));
        }
#endif
        if (s->ocp.kept[branch] != fs_first_kept[branch])
            s->ocp.target[branch] = c->first[branch];
        fs_restart_branch(s, branch);
    }
}

/* Every node whose path takes the branch starts where the path along `like` is. */
static void fs_copy_branch(fs_workspace *w, int branch, int like) {
    const fs_tree *tree = &w->ocp->tree;
    for (int i = 1; i < tree->nodes; i++) {
        const int stage = tree->node[i].stage, place = i - tree->first[stage];
        int source = i;
        for (int unit = 1; unit < fs_tree_width(tree, stage); unit *= FS_NR)
            source += place / unit % FS_NR == branch ? (like - branch) * unit : 0;
        if (source != i)
            w->now->point[i] = w->now->point[source];
    }
}

/* Designs a branch's target from the one that it has borrowed. Returns 0 if it finds none. */
static int fs_aim_branch(fs_solver *s, int branch, int like) {
#if FS_RETARGET
    fs_targeting *t = &s->targeting;
    t->design[branch] = t->design[like];
    if (!fs_design_target(&s->work, t, branch))
        return 0;
    for (int r = 0; r < FS_NR; r++)
        if (FS_COMMON || r == branch) {
            s->ocp.target[r] = t->next[r];
            t->design[r] = t->next_design[r];
        }
#endif
    (void)s, (void)branch, (void)like;
    return 1;
}

static FS_APART void fs_admit_newcomer(fs_solver *s, int branch) {
    fs_branches *c = &s->branches;
    fs_target *target = &s->ocp.target[branch];
    const int like = c->like[branch];
    if (s->ocp.kept[branch] == fs_first_kept[branch]) {
        c->first[branch] = *target;
#if FS_RETARGET
        memcpy(c->first_parameters[branch], s->targeting.state.parameters, FS_NP * sizeof(fs_real));
#endif
    }
    s->ocp.kept[branch] = c->coming[branch];
    c->shared = 0;
    if (s->warm)
        fs_copy_branch(&s->work, branch, like);
    *target = s->ocp.target[like];
    fs_realise(s->ocp.kept[branch], target->theta + FS_UNCERTAIN_AT);
    fs_spread_values(s);
    c->aimless[branch] = !fs_aim_branch(s, branch, like);
    fs_longest_next(s);
}

/* ---- Choosing the branches ---- */

/* The branch that has the least to do, if that is less than this claim; else -1. */
static int fs_spare_branch(const fs_branches *c, const int *claims, int claim) {
    int spare = -1;
    for (int k = 0; k < FS_NR; k++) {
        if (k == FS_NOMINAL || claims[k] >= claim)
            continue;
        if (spare < 0 || (claims[k] != claims[spare]     ? claims[k] < claims[spare]
                          : c->idle[k] != c->idle[spare] ? c->idle[k] > c->idle[spare]
                                                         : c->share[k] < c->share[spare]))
            spare = k;
    }
    return spare;
}

/* Sets `coming` from the claims. Returns whether a branch is to change. */
static int fs_allot_branches(fs_solver *s) {
    const fs_left_out *left = &s->search.left_out;
    fs_branches *c = &s->branches;
    int claims[FS_NR], changes = 0;
    for (int k = 0; k < FS_NR; k++)
        claims[k] = -1;
    for (int claim = 0; claim < FS_CLAIMS; claim++)
        for (int side = 0; side < FS_SIDES; side++) {
            const int branch = fs_branch_of(s->ocp.kept, left->crossing[claim][side].realisation);
            if (branch >= 0)
                claims[branch] = claim;
        }
    for (int claim = FS_CLAIMS - 1; claim >= 0; claim--)
        for (int side = 0; side < FS_SIDES; side++) {
            const fs_crossing *crossing = &left->crossing[claim][side];
            if (crossing->realisation < 0 || fs_branch_of(c->coming, crossing->realisation) >= 0)
                continue;
            const int branch = fs_spare_branch(c, claims, claim);
            if (branch < 0)
                continue;
            c->coming[branch] = crossing->realisation;
            c->like[branch] = crossing->like;
            claims[branch] = claim;
            changes = 1;
        }
    for (int k = 0; k < FS_NR; k++) {
        const int most = s->ocp.kept[k] == fs_first_kept[k] ? FS_IDLE_REVIEWS : 2 * FS_IDLE_REVIEWS;
        c->idle[k] = claims[k] >= 0 ? 0 : c->idle[k] + (c->idle[k] < most);
    }
    return changes;
}

/* ---- The sample ---- */

FS_INTERNAL void fs_pose_branches(fs_solver *s) {
    for (int branch = 0; branch < FS_NR; branch++)
        if (s->branches.coming[branch] != s->ocp.kept[branch])
            fs_admit_newcomer(s, branch);
    if (!s->branches.shared || !s->warm)
        fs_share_out(s);
}

static void fs_report_branches(fs_solver *s) {
    memcpy(s->work.result.kept, s->ocp.kept, sizeof s->ocp.kept);
    memcpy(s->work.result.shares, s->branches.share, sizeof s->branches.share);
    for (int branch = 0; branch < FS_NR; branch++)
        s->work.result.fallback |= s->branches.aimless[branch] ? FS_NAMED(FALLBACK_OLD_TARGET) : 0;
}

/* What is infeasible for some realisations is so for the grid. But the safe input is that of the
 * plan that crosses least, and should know of the realisation that crosses most. */
static FS_APART int fs_safe_input_leaves_out(fs_solver *s) {
    fs_workspace *w = &s->work;
    if (w->best.kind == FS_NO_PLAN || fs_budget_spent(w))
        return 0;
    fs_copy_points(w, w->trial->point, w->best.point);
    fs_find_decided_crossings(w, &s->search.left_out);
    return fs_allot_branches(s);
}

FS_INTERNAL int fs_choose_branches(fs_solver *s, fs_status status, int round) {
    fs_report_branches(s);
    s->branches.infeasible =
        (round > 0) * s->branches.infeasible + (status == FS_NAMED(INFEASIBLE));
    if (s->ocp.tree.depth == 0 || status == FS_NAMED(PATH_FOLLOWED))
        return 0;
    if (status == FS_NAMED(INFEASIBLE))
        return s->branches.infeasible == 1 && fs_safe_input_leaves_out(s);
    memcpy(s->branches.coming, s->ocp.kept, sizeof s->ocp.kept);
    return fs_has_plan(status) && fs_allot_branches(s);
}
