/* One sample with critical scenarios: solve, look for threats, give them branches, solve again.
 *
 * The tree keeps its shape. Branches that no threat needs hold realisations that stand for the
 * grid in the cost, or threats of earlier samples, which often return. */
#include "critical.h"

/* Later threats are looked for after this many solves. They move with the plan, and without end
 * where a limit hardly depends on a parameter. */
#define FS_SURVEYED_SOLVES 3
#define FS_MOST_SOLVES (FS_SURVEYED_SOLVES + FS_NR)
/* After so many reviews without a claim, a threat gives way before a branch's first realisation. */
#define FS_IDLE_REVIEWS 20

#define FS_PATH_SLIP 1e-4 /* of a scale; the integrator is allowed as much */

/* ---- Changing a branch ---- */

/* Tells every branch the values of all, for the rows that each of them has. */
static void fs_spread_values(fs_solver *s) {
    for (int branch = 0; FS_NBRANCHES > 0 && branch < FS_NR; branch++)
        for (int other = 0; other < FS_NR; other++)
            fs_realise(s->critical.kept[other],
                       s->nlp.target[branch].theta + FS_BRANCHES_AT + other * FS_NUNCERTAIN);
}

FS_INTERNAL void fs_restart_branch(fs_solver *s, int branch) {
    fs_critical *c = &s->critical;
    c->kept[branch] = c->coming[branch] = fs_first_kept[branch];
    c->idle[branch] = FS_IDLE_REVIEWS;
    c->shared = c->aimless[branch] = 0;
    fs_spread_values(s);
}

/* Where the targets have moved since a branch's first one was put aside, it is designed anew. */
FS_INTERNAL void fs_restart_branches(fs_solver *s) {
    fs_critical *c = &s->critical;
    for (int branch = 0; branch < FS_NR; branch++) {
#if FS_RETARGET
        const fs_real *then = c->first_parameters[branch];
        if (c->kept[branch] != fs_first_kept[branch]) {
            if (fs_distance(FS_NP, then, s->targeting.state.parameters) != 0.0) {
                c->coming[branch] = fs_first_kept[branch];
                c->like[branch] = FS_NOMINAL;
                c->idle[branch] = FS_IDLE_REVIEWS;
                continue;
            }
            memset(&s->targeting.design[branch], 0, sizeof(fs_design));
        }
#endif
        if (c->kept[branch] != fs_first_kept[branch])
            s->nlp.target[branch] = c->first[branch];
        fs_restart_branch(s, branch);
    }
}

/* Every node whose path takes the branch starts where the path along `like` is. */
static void fs_copy_branch(fs_nlp *s, int branch, int like) {
    const fs_tree *tree = &s->tree;
    for (int i = 1; i < tree->nodes; i++) {
        const int stage = tree->node[i].stage, place = i - tree->first[stage];
        int source = i;
        for (int unit = 1; unit < fs_tree_width(tree, stage); unit *= FS_NR)
            source += place / unit % FS_NR == branch ? (like - branch) * unit : 0;
        if (source != i)
            s->now->point[i] = s->now->point[source];
    }
}

/* Designs a branch's target from the one that it has borrowed. Returns 0 if it finds none. */
static int fs_aim_branch(fs_solver *s, int branch, int like) {
#if FS_RETARGET
    fs_targeting *t = &s->targeting;
    t->design[branch] = t->design[like];
    if (!fs_design_target(&s->nlp, t, branch))
        return 0;
    for (int r = 0; r < FS_NR; r++)
        if (FS_COMMON || r == branch) {
            s->nlp.target[r] = t->next[r];
            t->design[r] = t->next_design[r];
        }
#endif
    (void)s, (void)branch, (void)like;
    return 1;
}

static FS_APART void fs_admit_newcomer(fs_solver *s, int branch) {
    fs_critical *c = &s->critical;
    fs_target *target = &s->nlp.target[branch];
    const int like = c->like[branch];
    if (c->kept[branch] == fs_first_kept[branch]) {
        c->first[branch] = *target;
#if FS_RETARGET
        memcpy(c->first_parameters[branch], s->targeting.state.parameters, FS_NP * sizeof(fs_real));
#endif
    }
    c->kept[branch] = c->coming[branch];
    c->shared = 0;
    if (s->warm)
        fs_copy_branch(&s->nlp, branch, like);
    *target = s->nlp.target[like];
    fs_realise(c->kept[branch], target->theta + FS_UNCERTAIN_AT);
    fs_spread_values(s);
    c->aimless[branch] = !fs_aim_branch(s, branch, like);
    fs_longest_next(s);
}

/* ---- Choosing the branches ---- */

/* The branch that has the least to do, if that is less than this claim; else -1. */
static int fs_spare_branch(const fs_critical *c, const int *claims, int claim) {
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

/* Sets `coming` from the threats. Returns whether a branch is to change. */
static int fs_allot_branches(fs_critical *c) {
    int claims[FS_NR], changes = 0;
    for (int k = 0; k < FS_NR; k++)
        claims[k] = -1;
    for (int claim = 0; claim < FS_CLAIMS; claim++)
        for (int side = 0; side < FS_SIDES; side++) {
            const int branch = fs_branch_of(c->kept, c->threat[claim][side].realisation);
            if (branch >= 0)
                claims[branch] = claim;
        }
    for (int claim = FS_CLAIMS - 1; claim >= 0; claim--)
        for (int side = 0; side < FS_SIDES; side++) {
            const fs_threat *threat = &c->threat[claim][side];
            if (threat->realisation < 0 || fs_branch_of(c->coming, threat->realisation) >= 0)
                continue;
            const int branch = fs_spare_branch(c, claims, claim);
            if (branch < 0)
                continue;
            c->coming[branch] = threat->realisation;
            c->like[branch] = threat->like;
            claims[branch] = claim;
            changes = 1;
        }
    for (int k = 0; k < FS_NR; k++) {
        const int most = c->kept[k] == fs_first_kept[k] ? FS_IDLE_REVIEWS : 2 * FS_IDLE_REVIEWS;
        c->idle[k] = claims[k] >= 0 ? 0 : c->idle[k] + (c->idle[k] < most);
    }
    return changes;
}

/* Returns 1, and notes the fault, if a threat with this claim has no branch. */
static int fs_left_out(fs_solver *s, fs_claim claim) {
    for (int side = 0; side < FS_SIDES; side++) {
        const fs_threat *threat = &s->critical.threat[claim][side];
        if (threat->realisation < 0 || fs_branch_of(s->critical.kept, threat->realisation) >= 0)
            continue;
        const fs_real unit = fs_row_scale[fs_side_row(side)];
        s->nlp.result.left_out = threat->realisation;
        return fs_note_fault(&s->nlp, FS_NAMED(FAULT_VIOLATION), 0, threat->stage,
                             fs_side_row(side), (side % 2 ? unit : -unit) * threat->excess);
    }
    return 0;
}

static void fs_report_branches(fs_solver *s) {
    memcpy(s->nlp.result.kept, s->critical.kept, sizeof s->critical.kept);
    memcpy(s->nlp.result.shares, s->critical.share, sizeof s->critical.share);
    s->nlp.result.left_out = -1;
    for (int branch = 0; branch < FS_NR; branch++)
        s->nlp.result.fallback |= s->critical.aimless[branch] ? FS_NAMED(FALLBACK_OLD_TARGET) : 0;
}

/* ---- The sample ---- */

FS_INTERNAL FS_APART int fs_plan_covers_grid(fs_solver *s) {
    int crosses = 0;
    fs_report_branches(s);
    if (s->nlp.tree.depth == 0)
        return 1;
    fs_find_decided_threats(s);
    for (int side = 0; side < FS_SIDES; side++) /* a path only approximates the kept ones, too */
        crosses |= s->critical.threat[FS_DECIDED][side].excess > FS_PATH_SLIP;
    if (!crosses && !fs_left_out(s, FS_DECIDED) && !fs_left_out(s, FS_LATER))
        return 1;
    memcpy(s->critical.coming, s->critical.kept, sizeof s->critical.kept);
    fs_allot_branches(&s->critical);
    return 0;
}

/* What is infeasible for some realisations is so for the grid. But the safe input is that of the
 * plan that crosses least, and should know of the realisation that crosses most. */
static FS_APART int fs_safe_input_leaves_out(fs_solver *s) {
    fs_nlp *nlp = &s->nlp;
    if (nlp->best.kind == FS_NO_PLAN || fs_budget_spent(nlp))
        return 0;
    memcpy(nlp->trial->point, nlp->best.point, (size_t)nlp->tree.nodes * sizeof(fs_point));
    fs_find_decided_threats(s);
    return fs_allot_branches(&s->critical);
}

FS_INTERNAL fs_status fs_solve_scenarios(fs_solver *s, fs_real *root) {
    fs_critical *c = &s->critical;
    fs_status status;
    for (int solves = 1, helped = 0;; solves++) {
        for (int branch = 0; branch < FS_NR; branch++)
            if (c->coming[branch] != c->kept[branch])
                fs_admit_newcomer(s, branch);
        if (!c->shared || !s->warm)
            fs_share_out(s, root);
        status = fs_solve_sample(s, root);
        fs_report_branches(s);
        if (s->nlp.tree.depth == 0)
            return status;
        if (status == FS_NAMED(INFEASIBLE) && solves < FS_MOST_SOLVES && !helped++ &&
            fs_safe_input_leaves_out(s))
            continue;
        if (!fs_has_plan(status))
            return status;
        fs_find_decided_threats(s);
        if (solves <= FS_SURVEYED_SOLVES)
            fs_find_later_threats(s);
        if (!fs_allot_branches(c) || solves == FS_MOST_SOLVES || fs_budget_spent(&s->nlp))
            break;
    }
    if (fs_left_out(s, FS_DECIDED))
        status = FS_NAMED(STOPPED_INFEASIBLE);
    else if (fs_left_out(s, FS_LATER) && status == FS_NAMED(SOLVED))
        status = FS_NAMED(STOPPED_FEASIBLE);
    s->converged = status == FS_NAMED(SOLVED);
    return status;
}
