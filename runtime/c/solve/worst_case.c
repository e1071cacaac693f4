/* Finds each limit's worst realisation under a plan.
 *
 * Where the input of a branching node decides a limit alone, a crossing is certain, and the grid is
 * simulated. Later, each realisation would have inputs of its own, so only the worst for each limit
 * is looked for, by the limit's sensitivities (after Thombre, Yu, Jäschke and Biegler 2021). These
 * are differences between the values of an axis, not slopes, so a limit need not be monotone. */
#include "left_out.h"

#define FS_CLIMBS 8        /* passes over the axes; a climb seldom takes more than two */
#define FS_INTERACTION 2.0 /* the axes together may do this many times the sum of their effects */
#define FS_SOFT_SLACK 0.1  /* of the grid's reach: a soft limit's worst need be no more exact */

/* ---- The stages that a node's input decides ---- */

/* Runs the probe's realisations over them, and keeps the worst for each side. */
static void fs_probe_decided(fs_workspace *w, fs_probe *probe, int node, fs_crossing *worst) {
    int ahead = 0;
    fs_probe_start(w, probe, node);
    do
        for (int side = 0; side < FS_SIDES; side++) {
            if (ahead > fs_row_decided[fs_side_row(side)] ||
                (ahead == 0 && fs_row_decided[fs_side_row(side)] > 0))
                continue;
            for (int l = 0; l < FS_LANES; l++)
                if (probe->excess[side][l] > worst[side].excess) {
                    worst[side].excess = probe->excess[side][l];
                    worst[side].realisation = probe->realisation[l];
                    worst[side].stage = w->ocp->tree.node[node].stage + ahead;
                }
        }
    while (ahead++ < FS_MOST_DECIDED && fs_probe_advance(w, probe));
}

/* From the worst known for a side, changes one axis at a time while that makes it worse. */
static void fs_climb(fs_workspace *w, fs_probe *probe, int node, int side, fs_crossing *worst) {
    for (int pass = 0, before = -1; pass < FS_CLIMBS && before != worst[side].realisation; pass++) {
        before = worst[side].realisation;
        for (int axis = 0; axis < FS_AXES; axis++)
            for (int digit = 0; digit < fs_axis_size(axis); digit += FS_LANES) {
                for (int l = 0; l < FS_LANES; l++)
                    probe->realisation[l] = fs_with_digit(
                        worst[side].realisation, axis, fs_lane_item(digit, l, fs_axis_size(axis)));
                fs_probe_decided(w, probe, node, worst);
            }
    }
}

/* The kept realisations may be beyond a limit by the solver's tolerance, or after an early stop.
 * Another one is critical if it is further out than they are. */
FS_INLINE int fs_is_beyond(const fs_crossing *worst, const fs_crossing *kept) {
    return worst->excess > fs_max(kept->excess, 0.0) + FS_RESOLUTION;
}

static void fs_check_node(fs_workspace *w, fs_left_out *left, int node) {
    fs_probe *probe = &left->probe;
    fs_crossing *kept = left->worst_kept, *worst = left->worst;
    for (int side = 0; side < FS_SIDES; side++)
        kept[side] = fs_no_crossing;
    for (int first = 0; first < FS_NR; first += FS_LANES) {
        for (int l = 0; l < FS_LANES; l++) {
            probe->branch[l] = FS_NOMINAL;
            probe->realisation[l] = w->ocp->kept[fs_lane_item(first, l, FS_NR)];
        }
        fs_probe_decided(w, probe, node, kept);
    }
    memcpy(worst, kept, sizeof left->worst);
    /* Under a deadline the pass may not end, so the search comes first. */
    for (int side = 0; (!FS_CHECKS_ALL || w->settings->deadline > 0.0) && side < FS_SIDES; side++)
        if (fs_side_is_hard(w->ocp, side))
            fs_climb(w, probe, node, side, worst);
    for (int first = 0; FS_CHECKS_ALL && first < FS_REALISATIONS; first += FS_LANES) {
        int crosses = 0;
        for (int side = 0; first == 0 && side < FS_SIDES; side++)
            crosses |= fs_side_is_hard(w->ocp, side) && fs_is_beyond(&worst[side], &kept[side]);
        if (crosses || fs_pass_is_late(w, left, first))
            break;
        for (int l = 0; l < FS_LANES; l++)
            probe->realisation[l] = fs_lane_item(first, l, FS_REALISATIONS);
        fs_probe_decided(w, probe, node, worst);
    }

    for (int side = 0; side < FS_SIDES; side++) {
        fs_crossing *known = &left->crossing[FS_DECIDED][side];
        const int crosses = fs_is_beyond(&worst[side], &kept[side]);
        const int settled =
            known->realisation < 0 || fs_branch_of(w->ocp->kept, known->realisation) >= 0;
        if (!fs_side_is_hard(w->ocp, side) || !settled)
            continue;
        if (crosses) {
            *known = worst[side];
            known->like = fs_branch_of(w->ocp->kept, kept[side].realisation);
            known->like = known->like < 0 ? FS_NOMINAL : known->like;
        } else if (known->realisation < 0 && kept[side].excess >= -w->settings->tolerance) {
            *known = kept[side];
        }
    }
}

FS_INTERNAL void fs_find_decided_crossings(fs_workspace *w, fs_left_out *left) {
    const fs_tree *tree = &w->ocp->tree;
    int limited = left->cut_short = 0;
    for (int side = 0; side < FS_SIDES; side++) {
        left->crossing[FS_UNCOVERED][side] = fs_no_crossing;
        left->crossing[FS_DECIDED][side] = left->worst[side] = fs_no_crossing;
        limited |= fs_side_is_hard(w->ocp, side) && isfinite(fs_side_limit(w->ocp, side));
    }
    for (int node = 0; limited && fs_tree_children(tree, node) > 1; node++)
        fs_check_node(w, left, node);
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
static void fs_survey_branch(fs_workspace *w, fs_left_out *left, int branch) {
    fs_probe *probe = &left->probe;
    const int own = w->ocp->kept[branch];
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
        fs_probe_start(w, probe, 0);
        do
            for (int side = 0; side < FS_SIDES; side++) {
                fs_reach_of_grid *reach = &left->reach[stage][side];
                if (axes[0] < 0)
                    *reach = (fs_reach_of_grid){probe->excess[side][0], 0.0, 0.0, -1, 0, own};
                for (int l = 0; l < FS_LANES && isfinite(reach->excess); l++)
                    fs_extend_reach(reach, axes[l], probe->realisation[l] - own,
                                    probe->excess[side][l]);
            }
        while (stage++, fs_probe_advance(w, probe));
    }
}

/* Parameters may act together where none does alone. So the nominal survey also takes in the kept
 * realisations, and those that were worst where the whole grid was simulated. */
static void fs_survey_suspects(fs_workspace *w, fs_left_out *left) {
    fs_probe *probe = &left->probe;
    int count = 0;
    for (int k = 0; k < FS_NR + FS_SIDES; k++) {
        const int suspect = k < FS_NR ? w->ocp->kept[k] : left->worst[k - FS_NR].realisation;
        int known = suspect < 0 || suspect == w->ocp->kept[FS_NOMINAL];
        for (int j = 0; j < count; j++)
            known |= left->suspects[j] == suspect;
        if (!known)
            left->suspects[count++] = suspect;
    }
    for (int first = 0; first < count; first += FS_LANES) {
        int stage = 0;
        for (int l = 0; l < FS_LANES; l++) {
            probe->branch[l] = FS_NOMINAL;
            probe->realisation[l] = left->suspects[fs_lane_item(first, l, count)];
        }
        fs_probe_start(w, probe, 0);
        do
            for (int side = 0; side < FS_SIDES; side++)
                for (int l = 0; l < FS_LANES; l++) {
                    fs_reach_of_grid *reach = &left->reach[stage][side];
                    if (probe->excess[side][l] > reach->excess + reach->rise + FS_RESOLUTION) {
                        reach->rise = probe->excess[side][l] - reach->excess;
                        reach->worst = probe->realisation[l];
                    }
                }
        while (stage++, fs_probe_advance(w, probe));
    }
}

/* How far a realisation crosses a side under each branch's plan; with -1, the branch's own. */
static void fs_try_branches(fs_workspace *w, fs_left_out *left, int side, int realisation,
                            fs_crossing *tried) {
    fs_probe *probe = &left->probe;
    for (int first = 0; first < FS_NR; first += FS_LANES) {
        for (int l = 0; l < FS_LANES; l++) {
            const int branch = probe->branch[l] = fs_lane_item(first, l, FS_NR);
            probe->realisation[l] = realisation < 0 ? w->ocp->kept[branch] : realisation;
            tried[branch] = (fs_crossing){realisation, branch, 0, -INFINITY};
        }
        fs_probe_start(w, probe, 0);
        do
            for (int l = 0; l < FS_LANES; l++)
                if (probe->excess[side][l] > tried[probe->branch[l]].excess) {
                    tried[probe->branch[l]].excess = probe->excess[side][l];
                    tried[probe->branch[l]].stage = w->ocp->tree.node[probe->node[l]].stage;
                }
        while (fs_probe_advance(w, probe));
    }
}

/* The critical realisation for a side that the last survey shows. If some branch's plan does for
 * the worst realisation, that branch's own stands for it. */
static fs_crossing fs_surveyed_crossing(fs_workspace *w, fs_left_out *left, int side) {
    const fs_reach_of_grid *peak = NULL;
    fs_real furthest = -w->settings->tolerance;
    for (int stage = 0; stage <= w->ocp->tree.horizon; stage++) {
        const fs_reach_of_grid *reach = &left->reach[stage][side];
        const fs_real excess = reach->excess + FS_INTERACTION * reach->rise;
        if (excess > furthest && isfinite(reach->excess)) {
            furthest = excess;
            peak = reach;
        }
    }
    if (!peak)
        return fs_no_crossing;
    fs_crossing best = {peak->worst, FS_NOMINAL, 0, 0.0};
    if (fs_branch_of(w->ocp->kept, peak->worst) >= 0)
        return best;

    fs_real least = INFINITY, slack = w->settings->tolerance;
    const int soft = !fs_side_is_hard(w->ocp, side);
    fs_try_branches(w, left, side, peak->worst, left->tried);
    if (soft) {
        fs_try_branches(w, left, side, -1, left->own);
        slack += FS_SOFT_SLACK * peak->rise;
    }
    for (int branch = 0; branch < FS_NR; branch++) {
        const fs_real more =
            left->tried[branch].excess - (soft ? fs_max(left->own[branch].excess, 0.0) : 0.0);
        if (more < least || branch == 0) {
            least = more;
            best = left->tried[branch];
        }
    }
    if (left->tried[FS_NOMINAL].excess <= w->settings->tolerance)
        return fs_no_crossing;
    if (least <= slack)
        best.realisation = w->ocp->kept[best.like];
    return best;
}

/* The worst realisation has a plan unlike the nominal one, so it is surveyed in its turn. */
FS_INTERNAL void fs_find_later_crossings(fs_workspace *w, fs_left_out *left) {
    if (FS_SIDES == 0)
        return;
    fs_survey_branch(w, left, FS_NOMINAL);
    fs_survey_suspects(w, left);
    for (int side = 0; side < FS_SIDES; side++) {
        for (fs_claim claim = FS_PRICED; claim < FS_DECIDED; claim++)
            left->crossing[claim][side] = fs_no_crossing;
        left->crossing[fs_side_is_hard(w->ocp, side) ? FS_LATER : FS_PRICED][side] =
            fs_surveyed_crossing(w, left, side);
    }
    for (int branch = 0; branch < FS_NR; branch++)
        for (int side = 0, surveyed = 0; branch != FS_NOMINAL && side < FS_SIDES; side++)
            if (left->crossing[FS_LATER][side].realisation == w->ocp->kept[branch]) {
                if (!surveyed++)
                    fs_survey_branch(w, left, branch);
                left->crossing[FS_SECOND][side] = fs_surveyed_crossing(w, left, side);
            }
}
