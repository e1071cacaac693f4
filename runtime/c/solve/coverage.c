/* Whether a plan does for the realisations that have no branch.
 *
 * One is covered if, after the first input, a simulation keeps it within the hard limits to the
 * end. That simulation is itself the plan which its own branch could have. It follows some branch's
 * plan with that plan's feedback, and with its inputs moved as far as the realisation needs. */
#include "left_out.h"

#define FS_COVER_SLACK 1e-4 /* of a scale; the integrator is allowed as much */

#define FS_MOST_REPAIRS 6     /* of the inputs along one branch */
#define FS_USEFUL_REPAIR 0.7  /* one that leaves more of the excess than this is the last */
#define FS_OVERRELAXATION 1.8 /* of a repair, so that it ends inside the limits and not on them */

/* A lane's search for a simulation that covers its realisation. */
typedef struct {
    int branches, repairs; /* that are left to try; without branches, the lane is idle */
    int side, best_side;
    fs_real before;          /* the excess before the last repair */
    fs_crossing found, best; /* the largest excess of the last simulation, and the least of those */
} fs_cover;

/* Runs the lanes over the plan, and notes their excesses beyond what is allowed on each side. */
static void fs_run_lanes(fs_workspace *w, fs_left_out *left, const fs_crossing *allowed,
                         fs_cover *cover) {
    fs_probe *probe = &left->probe;
    int stage = 0;
    for (int l = 0; l < FS_LANES; l++)
        cover[l].found = (fs_crossing){probe->realisation[l], probe->branch[l], 0, -INFINITY};
    fs_probe_start(w, probe, 0);
    do
        for (int l = 0; l < FS_LANES; l++) {
            fs_trace *trace = &left->trace[l][stage];
            trace->node = probe->node[l];
            memcpy(trace->input, probe->v[l], sizeof trace->input);
            for (int side = 0; side < FS_SIDES; side++) {
                const fs_real excess = probe->excess[side][l] - allowed[side].excess;
                trace->excess[side] = excess > 0.0 ? excess + FS_COVER_SLACK : 0.0;
                if (excess > cover[l].found.excess) {
                    cover[l].found.excess = excess;
                    cover[l].found.stage = stage;
                    cover[l].side = side;
                }
            }
        }
    while (stage++, fs_probe_advance(w, probe));
}

/* Takes the slope of the squared excesses back through one stage, under the plan's feedback. Leaves
 * in the trace the descent of the inputs that have room for it. */
static void fs_trace_back(const fs_workspace *w, fs_trace *trace, int branch, int child,
                          fs_real *slope) {
    const fs_ocp *ocp = w->ocp;
    fs_real by_v[FS_NV] = {0.0}, by_row[FS_NROW] = {0.0}, free[FS_NU];
    for (int side = 0; side < FS_SIDES; side++) {
        const int row = fs_side_row(side), own = fs_row_realisation[row] == 0 ? branch : 0;
        by_row[row + own] += side % 2 ? trace->excess[side] : -trace->excess[side];
    }
    fs_qp_add_rows(&w->qp.node[trace->node], 1.0, by_row, by_v);
    for (int k = 0; child > 0 && k < FS_NX * FS_NS; k++)
        by_v[k % FS_NS] += slope[k / FS_NS] * fs_qp_slope(&w->qp.node[child], k / FS_NS, k % FS_NS);
    for (int j = 0; j < FS_NU; j++) {
        const int low = trace->input[j] <= ocp->lower[j], high = trace->input[j] >= ocp->upper[j];
        free[j] = low || high ? 0.0 : by_v[j];
        trace->input[j] = (by_v[j] > 0.0 ? low : high) ? 0.0 : -by_v[j];
    }
    for (int k = 0; k < FS_NX; k++) {
        fs_real gain[FS_NV] = {0.0};
        gain[FS_NU + k] = 1.0;
        if (child > 0)
            fs_riccati_feedback(&w->qp.factor[trace->node], gain);
        slope[k] = by_v[FS_NU + k] + fs_dot(FS_NU, gain, free);
    }
}

/* Moves a lane's later inputs by a gradient step of Polyak's length on its squared excesses, with
 * the branch's matrices. Returns 0 if no input has a say. */
static FS_APART int fs_repair(const fs_workspace *w, fs_left_out *left, int lane) {
    const int horizon = w->ocp->tree.horizon;
    fs_trace *trace = left->trace[lane];
    fs_real slope[FS_NX] = {0.0}, excesses = 0.0, descent = 0.0;
    for (int k = horizon; k > 0; k--) {
        excesses += fs_dot(FS_SIDES, trace[k].excess, trace[k].excess);
        fs_trace_back(w, &trace[k], left->probe.branch[lane], k < horizon ? trace[k + 1].node : 0,
                      slope);
        descent += k < horizon ? fs_dot(FS_NU, trace[k].input, trace[k].input) : 0.0;
    }
    const fs_real length = FS_OVERRELAXATION * excesses / descent;
    for (int k = 1; k < horizon && isfinite(length); k++)
        fs_add(FS_NU, length, trace[k].input, left->probe.offset[lane][k]);
    return isfinite(length);
}

/* After a simulation that crosses: repairs it, or turns to the next branch. */
static void fs_try_again(const fs_workspace *w, fs_left_out *left, int lane, fs_cover *cover) {
    const int helps = cover->found.excess < FS_USEFUL_REPAIR * cover->before;
    cover->before = cover->found.excess;
    if (helps && cover->repairs-- > 0 && fs_repair(w, left, lane))
        return;
    memset(left->probe.offset[lane], 0, sizeof left->probe.offset[lane]);
    left->probe.branch[lane] = (left->probe.branch[lane] + 1) % FS_NR;
    cover->branches--;
    cover->repairs = FS_MOST_REPAIRS;
    cover->before = INFINITY;
}

/* The plan of a path or of an early stop may itself cross. Others may do as its own branches do. */
static void fs_find_allowance(fs_workspace *w, fs_left_out *left, fs_crossing *allowed) {
    fs_probe *probe = &left->probe;
    for (int side = 0; side < FS_SIDES; side++)
        allowed[side].excess = fs_side_is_hard(w->ocp, side) ? FS_COVER_SLACK : INFINITY;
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

/* Finds the realisation whose best simulation leaves it furthest outside. Each lane begins with the
 * inputs that did for its last realisation, and moves on as soon as its present one cannot be the
 * worst. */
static void fs_find_uncovered(fs_workspace *w, fs_left_out *left) {
    fs_probe *probe = &left->probe;
    fs_cover cover[FS_LANES] = {{0}};
    fs_crossing worst = {-1, FS_NOMINAL, 0, 0.0};
    int worst_side = 0;
    fs_find_allowance(w, left, left->worst_kept);
    for (int next = 0;;) {
        int busy = 0;
        for (int l = 0; l < FS_LANES; l++) {
            while (next < FS_REALISATIONS && fs_branch_of(w->ocp->kept, next) >= 0)
                next++;
            if (cover[l].branches == 0 && next < FS_REALISATIONS) {
                probe->realisation[l] = next++;
                cover[l].branches = FS_NR + 1; /* the first is tried again without offsets */
                cover[l].repairs = FS_MOST_REPAIRS;
                cover[l].before = INFINITY;
                cover[l].best.realisation = -1;
            }
            busy |= cover[l].branches;
        }
        if (!busy || fs_pass_is_late(w, left, next))
            break;
        fs_run_lanes(w, left, left->worst_kept, cover);
        for (fs_cover *own = cover; own < cover + FS_LANES; own++) {
            if (own->branches == 0 || own->found.excess <= worst.excess) {
                own->branches = 0;
                continue;
            }
            if (own->best.realisation < 0 || own->found.excess < own->best.excess) {
                own->best = own->found;
                own->best_side = own->side;
            }
            fs_try_again(w, left, (int)(own - cover), own);
            if (own->branches == 0 && own->best.excess > worst.excess) {
                worst = own->best;
                worst_side = own->best_side;
            }
        }
    }
    memset(probe->offset, 0, sizeof probe->offset);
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
