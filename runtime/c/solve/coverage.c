/* Whether a plan does for the realisations that have no branch.
 *
 * One is covered if, after the first input, some branch's plan with its feedback keeps it within
 * the hard limits to the end. That simulation is itself the plan which its own branch could have.
 */
#include "left_out.h"

#define FS_COVER_SLACK 1e-4 /* of a scale; the integrator is allowed as much */

/* Runs the lanes over the plan. Gives each its largest excess beyond what is allowed on a side, and
 * that side. */
static void fs_run_lanes(fs_workspace *w, fs_left_out *left, const fs_crossing *allowed,
                         fs_crossing *found, int *sides) {
    fs_probe *probe = &left->probe;
    for (int l = 0; l < FS_LANES; l++)
        found[l] = (fs_crossing){probe->realisation[l], probe->branch[l], 0, -INFINITY};
    fs_probe_start(w, probe, 0);
    do
        for (int side = 0; side < FS_SIDES; side++)
            for (int l = 0; fs_side_is_hard(w->ocp, side) && l < FS_LANES; l++)
                if (probe->excess[side][l] - allowed[side].excess > found[l].excess) {
                    found[l].excess = probe->excess[side][l] - allowed[side].excess;
                    found[l].stage = w->ocp->tree.node[probe->node[l]].stage;
                    sides[l] = side;
                }
    while (fs_probe_advance(w, probe));
}

/* The plan of a path or of an early stop may itself cross. Others may do as its own branches do. */
static void fs_find_allowance(fs_workspace *w, fs_left_out *left, fs_crossing *allowed) {
    fs_probe *probe = &left->probe;
    for (int side = 0; side < FS_SIDES; side++)
        allowed[side].excess = FS_COVER_SLACK;
    for (int first = 0; first < FS_NR; first += FS_LANES) {
        for (int l = 0; l < FS_LANES; l++) {
            probe->branch[l] = fs_lane_item(first, l, FS_NR);
            probe->realisation[l] = w->ocp->kept[probe->branch[l]];
        }
        fs_probe_start(w, probe, 0);
        do
            for (int k = 0; k < FS_SIDES * FS_LANES; k++) {
                const fs_real own = probe->excess[k / FS_LANES][k % FS_LANES] + FS_COVER_SLACK;
                if (own > allowed[k / FS_LANES].excess && isfinite(own))
                    allowed[k / FS_LANES].excess = own;
            }
        while (fs_probe_advance(w, probe));
    }
}

/* Finds the realisation whose best branch leaves it furthest outside. Each lane tries one branch
 * after another, beginning with the one that did for its last realisation, and moves on as soon as
 * its realisation cannot be the worst. */
static void fs_find_uncovered(fs_workspace *w, fs_left_out *left) {
    fs_probe *probe = &left->probe;
    fs_crossing found[FS_LANES], best[FS_LANES], worst = {-1, FS_NOMINAL, 0, 0.0};
    int sides[FS_LANES] = {0}, best_side[FS_LANES] = {0}, tries[FS_LANES] = {0}, worst_side = 0;
    fs_find_allowance(w, left, left->worst_kept);
    for (int next = 0;;) {
        int busy = 0;
        for (int l = 0; l < FS_LANES; l++) {
            if (tries[l] == 0 && next < FS_REALISATIONS) {
                probe->realisation[l] = next++;
                tries[l] = FS_NR;
            }
            busy |= tries[l];
        }
        if (!busy || fs_pass_is_late(w, left, next))
            break;
        fs_run_lanes(w, left, left->worst_kept, found, sides);
        for (int l = 0; l < FS_LANES; l++) {
            if (tries[l] == FS_NR || found[l].excess < best[l].excess) {
                best[l] = found[l];
                best_side[l] = sides[l];
            }
            if (tries[l] == 0 || found[l].excess <= worst.excess) {
                tries[l] = 0;
            } else if (--tries[l] > 0) {
                probe->branch[l] = (probe->branch[l] + 1) % FS_NR;
            } else if (best[l].excess > worst.excess) {
                worst = best[l];
                worst_side = best_side[l];
            }
        }
    }
    left->crossing[FS_UNCOVERED][worst_side] = worst;
}

/* Returns 1, and notes the fault, if a realisation with this claim has no branch. */
static int fs_lacks_branch(fs_workspace *w, const fs_left_out *left, fs_claim claim) {
    for (int side = 0; side < FS_SIDES; side++) {
        const fs_crossing *crossing = &left->crossing[claim][side];
        if (crossing->realisation < 0 || fs_branch_of(w->ocp->kept, crossing->realisation) >= 0)
            continue;
        const fs_real unit = fs_row_scale[fs_side_row(side)];
        w->result.left_out = crossing->realisation;
        return fs_note_fault(w, FS_NAMED(FAULT_VIOLATION), 0, crossing->stage, fs_side_row(side),
                             (side % 2 ? unit : -unit) * crossing->excess);
    }
    return 0;
}

static int fs_was_cut_short(fs_workspace *w, const fs_left_out *left) {
    return left->cut_short && fs_note_fault(w, FS_NAMED(FAULT_UNCHECKED), 0, 0, 0, NAN);
}

FS_INTERNAL FS_APART fs_coverage fs_check_left_out(fs_workspace *w, fs_left_out *left, int survey) {
    int limited = 0;

    if (w->ocp->tree.depth == 0)
        return FS_COVERED;
    fs_find_decided_crossings(w, left);
    if (survey)
        fs_find_later_crossings(w, left);
    if (fs_lacks_branch(w, left, FS_DECIDED))
        return FS_CROSSES_NOW;
    if (fs_was_cut_short(w, left))
        return FS_UNCHECKED_NOW;
    if (fs_lacks_branch(w, left, FS_LATER))
        return FS_CROSSES_LATER;
    for (int side = 0; side < FS_SIDES; side++)
        limited |= fs_side_is_hard(w->ocp, side) && isfinite(fs_side_limit(w->ocp, side));
    if (FS_CHECKS_ALL && limited)
        fs_find_uncovered(w, left);
    return fs_lacks_branch(w, left, FS_UNCOVERED) ? FS_CROSSES_LATER
           : fs_was_cut_short(w, left)            ? FS_UNCHECKED_LATER
                                                  : FS_COVERED;
}
