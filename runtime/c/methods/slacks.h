/* One side of a row in the nonlinear interior point, at a group of nodes.
 *
 * Only the iterate's slacks are stored. Their steps are cheap to work out from the QP's d. */
#ifndef FS_SLACKS_H
#define FS_SLACKS_H

#include "../qp/barrier.h"
#include "interior.h"

/* Every bound but an input's gives this much, so that there is an inside. */
FS_INLINE fs_real fs_relaxation(const fs_workspace *w) {
    return fs_min(FS_STRICT * w->settings->tolerance, FS_BOUND_RELAXATION);
}

/* Such a row has no slacks. It holds wherever the loaded QP has a bound for it. */
FS_INLINE int fs_is_equality(const fs_workspace *w, int row) {
    return w->ocp->upper[row] - w->ocp->lower[row] <= fs_relaxation(w) && isinf(w->qp.weight[row]);
}

#define FS_EACH_EQUALITY(w)                                                                        \
    for (int row = 0; row < FS_NROW; row++)                                                        \
        for (int i = fs_is_equality(w, row) ? 0 : (w)->ocp->tree.nodes; i < (w)->ocp->tree.nodes;  \
             i++)                                                                                  \
            if ((w)->qp.node[i].upper[row] < INFINITY)

/* How far these values are beyond a side's bounds; negative inside. */
FS_INLINE fs_lane fs_beyond(const fs_workspace *w, int row, int upper, fs_lane value,
                            fs_lane bound) {
    return (upper ? value - bound : bound - value) - (row < FS_NU ? 0.0 : fs_relaxation(w));
}

FS_INLINE fs_lane fs_beyond_limit(const fs_workspace *w, int row, int upper, fs_lane value) {
    return fs_beyond(w, row, upper, value,
                     fs_splat(upper ? w->ocp->upper[row] : w->ocp->lower[row]));
}

FS_INLINE fs_lane fs_linear_damping(const fs_workspace *w, int first, int row) {
    return fs_only(fs_side_used(&w->qp.barrier[row][0], first), fs_splat(FS_LINEAR_DAMPING)) -
           fs_only(fs_side_used(&w->qp.barrier[row][1], first), fs_splat(FS_LINEAR_DAMPING));
}

/* One side of a group's row, and its Newton step. */
typedef struct {
    fs_mask used;
    fs_barrier now, step;
    fs_lane stiffness;
} fs_side;

/* Returns 0 if the side takes no part. `move` is the row's, in the step. */
FS_INLINE int fs_step_side(const fs_workspace *w, int first, int row, int upper,
                           const fs_terms *terms, fs_real barrier, fs_lane move, fs_side *side) {
    const fs_stored_side *stored = &w->qp.barrier[row][upper];
    side->used = fs_side_used(stored, first);
    if (!fs_any(side->used))
        return 0;
    FS_GATHER(&w->ocp->tree, bound, (upper ? w->qp.node[i].upper : w->qp.node[i].lower)[row])
    side->now = fs_barrier_read(stored, first, terms);
    side->stiffness =
        fs_barrier_step(&side->now, terms, side->used, fs_beyond(w, row, upper, move, bound),
                        fs_splat(barrier), fs_splat(barrier), FS_SIDE_COMPLIANCE, &side->step);
    return 1;
}

/* Moves a side's slack and excess this far. A slack that falls short of the row's true room is
 * widened, which lowers both the infeasibility and the objective (a slack reset). */
FS_INLINE void fs_move_side(int row, fs_lane over, fs_real length, fs_side *side) {
    if (length > 0.0) { /* otherwise there may be no step */
        side->now.slack += length * side->step.slack;
        side->now.excess += length * side->step.excess;
    }
    if (row >= FS_NB)
        side->now.slack = fs_larger(side->now.slack, side->now.excess - over);
}

#endif
