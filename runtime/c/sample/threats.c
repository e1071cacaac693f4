/* Finds the realisations that threaten the limits of a plan.
 *
 * Where the input of a branching node decides a limit alone, a crossing is certain, and the grid is
 * simulated. Later, each realisation would have inputs of its own, so only the worst for each limit
 * is looked for, by the limit's sensitivities (after Thombre, Yu, Jäschke and Biegler 2021). These
 * are differences between the values of an axis, not slopes, so a limit need not be monotone. */
#include "critical.h"

#define FS_CLIMBS 8        /* passes over the axes; a climb seldom takes more than two */
#define FS_INTERACTION 2.0 /* the axes together may do this many times the sum of their effects */
#define FS_SOFT_SLACK 0.1  /* of the grid's reach: a soft limit's worst need be no more exact */

static const fs_threat fs_no_threat = {-1, FS_NOMINAL, 0, -INFINITY};

/* Spare lanes repeat the last. */
FS_INLINE int fs_lane_item(int first, int lane, int count) {
    return first + lane < count ? first + lane : count - 1;
}

/* ---- The stages that a node's input decides ---- */

/* Runs the probe's realisations over them, and keeps the worst for each side. */
static void fs_probe_decided(fs_nlp *s, fs_probe *probe, int node, fs_threat *worst) {
    int ahead = 0;
    fs_probe_start(s, probe, node);
    do
        for (int side = 0; side < FS_SIDES; side++) {
            if (ahead > fs_decided[side / 2] || (ahead == 0 && fs_decided[side / 2] > 0))
                continue;
            for (int l = 0; l < FS_LANES; l++)
                if (probe->excess[side][l] > worst[side].excess) {
                    worst[side].excess = probe->excess[side][l];
                    worst[side].realisation = probe->realisation[l];
                    worst[side].stage = s->tree.node[node].stage + ahead;
                }
        }
    while (ahead++ < FS_MOST_DECIDED && fs_probe_advance(s, probe));
}

/* From the worst known for a side, changes one axis at a time while that makes it worse. */
static void fs_climb(fs_nlp *s, fs_probe *probe, int node, int side, fs_threat *worst) {
    for (int pass = 0, before = -1; pass < FS_CLIMBS && before != worst[side].realisation; pass++) {
        before = worst[side].realisation;
        for (int axis = 0; axis < FS_AXES; axis++)
            for (int digit = 0; digit < fs_axis_size(axis); digit += FS_LANES) {
                for (int l = 0; l < FS_LANES; l++)
                    probe->realisation[l] = fs_with_digit(
                        worst[side].realisation, axis, fs_lane_item(digit, l, fs_axis_size(axis)));
                fs_probe_decided(s, probe, node, worst);
            }
    }
}

/* The kept realisations may be beyond a limit by the solver's tolerance, or after an early stop.
 * Another one is a threat if it is further out than they are. */
static void fs_check_node(fs_solver *solver, int node) {
    fs_nlp *s = &solver->nlp;
    fs_critical *c = &solver->critical;
    fs_probe *probe = &c->probe;
    fs_threat *kept = c->worst_kept, *worst = c->worst;
    for (int side = 0; side < FS_SIDES; side++)
        kept[side] = fs_no_threat;
    for (int first = 0; first < FS_NR; first += FS_LANES) {
        for (int l = 0; l < FS_LANES; l++) {
            probe->branch[l] = FS_NOMINAL;
            probe->realisation[l] = c->kept[fs_lane_item(first, l, FS_NR)];
        }
        fs_probe_decided(s, probe, node, kept);
    }
    memcpy(worst, kept, sizeof c->worst);
    for (int first = 0; FS_CHECKS_ALL && first < FS_REALISATIONS; first += FS_LANES) {
        for (int l = 0; l < FS_LANES; l++)
            probe->realisation[l] = fs_lane_item(first, l, FS_REALISATIONS);
        fs_probe_decided(s, probe, node, worst);
    }
    for (int side = 0; !FS_CHECKS_ALL && side < FS_SIDES; side++)
        if (fs_side_is_hard(s, side))
            fs_climb(s, probe, node, side, worst);

    for (int side = 0; side < FS_SIDES; side++) {
        fs_threat *known = &c->threat[FS_DECIDED][side];
        const int crosses = worst[side].excess > fs_max(kept[side].excess, 0.0) + FS_RESOLUTION;
        const int settled =
            known->realisation < 0 || fs_branch_of(c->kept, known->realisation) >= 0;
        if (!fs_side_is_hard(s, side) || !settled)
            continue;
        if (crosses) {
            *known = worst[side];
            known->like = fs_branch_of(c->kept, kept[side].realisation);
            known->like = known->like < 0 ? FS_NOMINAL : known->like;
        } else if (known->realisation < 0 && kept[side].excess >= -s->settings.tolerance) {
            *known = kept[side];
        }
    }
}

FS_INTERNAL void fs_find_decided_threats(fs_solver *solver) {
    const fs_tree *tree = &solver->nlp.tree;
    int limited = 0;
    for (int side = 0; side < FS_SIDES; side++) {
        solver->critical.threat[FS_DECIDED][side] = solver->critical.worst[side] = fs_no_threat;
        limited |=
            fs_side_is_hard(&solver->nlp, side) && isfinite(fs_side_limit(&solver->nlp, side));
    }
    for (int node = 0; limited && fs_tree_children(tree, node) > 1; node++)
        fs_check_node(solver, node);
}

/* ---- All stages ---- */

/* Takes in a realisation that lies `move` away along an axis. The axes come in order. */
FS_INLINE void fs_extend_reach(fs_reach_of_grid *reach, int axis, int move, fs_real excess) {
    if (axis != reach->axis) {
        reach->axis = axis;
        reach->gain = reach->move = 0;
    }
    const fs_real gain = excess - reach->excess;
    if (gain > reach->gain + FS_RESOLUTION) {
        reach->rise += gain - reach->gain;
        reach->worst += move - reach->move;
        reach->gain = gain;
        reach->move = move;
    }
}

/* Sets `reach` along a branch, from its own realisation and those that differ in one axis. */
static void fs_survey_branch(fs_solver *solver, int branch) {
    fs_critical *c = &solver->critical;
    fs_probe *probe = &c->probe;
    const int own = c->kept[branch];
    for (int axis = -1, digit = 0; axis < FS_AXES;) {
        int axes[FS_LANES], stage = 0;
        for (int l = 0; l < FS_LANES; l++) {
            axes[l] = axis;
            probe->branch[l] = branch;
            probe->realisation[l] =
                axis >= 0 && axis < FS_AXES ? fs_with_digit(own, axis, digit) : own;
            do
                if (axis < FS_AXES && (axis < 0 || ++digit == fs_axis_size(axis))) {
                    axis++;
                    digit = 0;
                }
            while (axis < FS_AXES && digit == fs_digit(own, axis));
        }
        fs_probe_start(&solver->nlp, probe, 0);
        do
            for (int side = 0; side < FS_SIDES; side++) {
                fs_reach_of_grid *reach = &c->reach[stage][side];
                if (axes[0] < 0)
                    *reach = (fs_reach_of_grid){probe->excess[side][0], 0.0, 0.0, -1, 0, own};
                for (int l = 0; l < FS_LANES && isfinite(reach->excess); l++)
                    fs_extend_reach(reach, axes[l], probe->realisation[l] - own,
                                    probe->excess[side][l]);
            }
        while (stage++, fs_probe_advance(&solver->nlp, probe));
    }
}

/* Parameters may act together where none does alone. So the nominal survey also takes in the kept
 * realisations, and those that were worst where the whole grid was simulated. */
static void fs_survey_suspects(fs_solver *solver) {
    fs_critical *c = &solver->critical;
    fs_probe *probe = &c->probe;
    int count = 0;
    for (int k = 0; k < FS_NR + FS_SIDES; k++) {
        const int suspect = k < FS_NR ? c->kept[k] : c->worst[k - FS_NR].realisation;
        int known = suspect < 0 || suspect == c->kept[FS_NOMINAL];
        for (int j = 0; j < count; j++)
            known |= c->suspects[j] == suspect;
        if (!known)
            c->suspects[count++] = suspect;
    }
    for (int first = 0; first < count; first += FS_LANES) {
        int stage = 0;
        for (int l = 0; l < FS_LANES; l++) {
            probe->branch[l] = FS_NOMINAL;
            probe->realisation[l] = c->suspects[fs_lane_item(first, l, count)];
        }
        fs_probe_start(&solver->nlp, probe, 0);
        do
            for (int side = 0; side < FS_SIDES; side++)
                for (int l = 0; l < FS_LANES; l++) {
                    fs_reach_of_grid *reach = &c->reach[stage][side];
                    if (probe->excess[side][l] > reach->excess + reach->rise + FS_RESOLUTION) {
                        reach->rise = probe->excess[side][l] - reach->excess;
                        reach->worst = probe->realisation[l];
                    }
                }
        while (stage++, fs_probe_advance(&solver->nlp, probe));
    }
}

/* How far a realisation crosses a side under each branch's plan; with -1, the branch's own. */
static void fs_try_branches(fs_solver *solver, int side, int realisation, fs_threat *tried) {
    fs_probe *probe = &solver->critical.probe;
    for (int first = 0; first < FS_NR; first += FS_LANES) {
        for (int l = 0; l < FS_LANES; l++) {
            const int branch = probe->branch[l] = fs_lane_item(first, l, FS_NR);
            probe->realisation[l] = realisation < 0 ? solver->critical.kept[branch] : realisation;
            tried[branch] = (fs_threat){realisation, branch, 0, -INFINITY};
        }
        fs_probe_start(&solver->nlp, probe, 0);
        do
            for (int l = 0; l < FS_LANES; l++)
                if (probe->excess[side][l] > tried[probe->branch[l]].excess) {
                    tried[probe->branch[l]].excess = probe->excess[side][l];
                    tried[probe->branch[l]].stage = solver->nlp.tree.node[probe->node[l]].stage;
                }
        while (fs_probe_advance(&solver->nlp, probe));
    }
}

/* The threat to a side that the last survey shows. If some branch's plan does for the worst
 * realisation, that branch's own stands for it. */
static fs_threat fs_surveyed_threat(fs_solver *solver, int side) {
    const fs_nlp *s = &solver->nlp;
    fs_critical *c = &solver->critical;
    const fs_reach_of_grid *peak = NULL;
    fs_real furthest = -s->settings.tolerance;
    for (int stage = 0; stage <= s->tree.horizon; stage++) {
        const fs_reach_of_grid *reach = &c->reach[stage][side];
        const fs_real excess = reach->excess + FS_INTERACTION * reach->rise;
        if (excess > furthest && isfinite(reach->excess)) {
            furthest = excess;
            peak = reach;
        }
    }
    if (!peak)
        return fs_no_threat;
    fs_threat best = {peak->worst, FS_NOMINAL, 0, 0.0};
    if (fs_branch_of(c->kept, peak->worst) >= 0)
        return best;

    fs_real least = INFINITY, slack = s->settings.tolerance;
    const int soft = !fs_side_is_hard(s, side);
    fs_try_branches(solver, side, peak->worst, c->tried);
    if (soft) {
        fs_try_branches(solver, side, -1, c->own);
        slack += FS_SOFT_SLACK * peak->rise;
    }
    for (int branch = 0; branch < FS_NR; branch++) {
        const fs_real more =
            c->tried[branch].excess - (soft ? fs_max(c->own[branch].excess, 0.0) : 0.0);
        if (more < least || branch == 0) {
            least = more;
            best = c->tried[branch];
        }
    }
    if (c->tried[FS_NOMINAL].excess <= s->settings.tolerance)
        return fs_no_threat;
    if (least <= slack)
        best.realisation = c->kept[best.like];
    return best;
}

/* The worst realisation has a plan unlike the nominal one, so it is surveyed in its turn. */
FS_INTERNAL void fs_find_later_threats(fs_solver *solver) {
    fs_critical *c = &solver->critical;
    if (FS_SIDES == 0)
        return;
    fs_survey_branch(solver, FS_NOMINAL);
    fs_survey_suspects(solver);
    for (int side = 0; side < FS_SIDES; side++) {
        for (fs_claim claim = FS_PRICED; claim < FS_DECIDED; claim++)
            c->threat[claim][side] = fs_no_threat;
        c->threat[fs_side_is_hard(&solver->nlp, side) ? FS_LATER : FS_PRICED][side] =
            fs_surveyed_threat(solver, side);
    }
    for (int branch = 0; branch < FS_NR; branch++)
        for (int side = 0, surveyed = 0; branch != FS_NOMINAL && side < FS_SIDES; side++)
            if (c->threat[FS_LATER][side].realisation == c->kept[branch]) {
                if (!surveyed++)
                    fs_survey_branch(solver, branch);
                c->threat[FS_SECOND][side] = fs_surveyed_threat(solver, side);
            }
}
