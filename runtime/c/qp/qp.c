/* Chooses between the active set, which is fast when its guess is nearly right, and the interior
 * point, which needs no guess but a convex QP. */
#include "qp.h"

#define FS_EXCHANGES 24
#define FS_POLISH_EXCHANGES 5

FS_INTERNAL int fs_qp_convexify(fs_qp *qp, double least_shift) {
    for (int i = 0; i < qp->tree->nodes; i++)
        for (int row = 0; row < FS_NROW; row++) {
            fs_riccati_stiffen(&qp->factor[i], row, 0.0);
            qp->factor[i].force[row] = 0.0;
        }
    return fs_riccati_factor_shifted(qp, least_shift);
}

/* HPIPM cannot be interrupted, so under a deadline our own interior point stands in for it. */
static int fs_solve_inside(fs_qp *qp) {
#if FS_HPIPM
    if (qp->timer.deadline == 0.0)
        return fs_hpipm_solve(qp);
#endif
    return fs_interior_solve(qp);
}

/* Whether the active set has left a row violated that is meant to hold. */
static int fs_seems_infeasible(const fs_qp *qp) {
    for (int i = 0; i < qp->tree->nodes; i++)
        for (int row = FS_NU; row < FS_NROW; row++)
            if (qp->weight[row] == qp->elastic &&
                (qp->step[i].side[row] == FS_ABOVE || qp->step[i].side[row] == FS_BELOW))
                return 1;
    return 0;
}

static int fs_interior_sides(fs_qp *qp, double least_shift) {
    if (fs_late(&qp->timer) || !fs_qp_convexify(qp, least_shift) || !fs_solve_inside(qp))
        return 0;
    for (int i = 0; i < qp->tree->nodes; i++) {
        const fs_qp_node *node = &qp->node[i];
        fs_qp_step *step = &qp->step[i];
        for (int row = 0; row < FS_NROW; row++)
            step->side[row] = step->saved_side[row] =
                (signed char)fs_row_side(step->mu[row], fs_qp_row(node, row, step->d),
                                         node->lower[row], node->upper[row], fs_weight(qp, i, row));
    }
    return 1;
}

FS_INTERNAL int fs_qp_solve(fs_qp *qp, double least_shift, int convex, fs_qp_effort effort) {
    if (convex) {
        if (!fs_qp_convexify(qp, least_shift))
            return 0;
        least_shift = qp->shift;
    }
    if (fs_active_set_solve(qp, least_shift, FS_EXCHANGES))
        return 1;
    if (effort == FS_ACTIVE_SET_ONLY ||
        (effort == FS_IF_WELL_POSED && qp->shift > fs_max(least_shift, FS_SINGULAR)) ||
        (effort <= FS_UNLESS_INFEASIBLE && fs_seems_infeasible(qp)))
        return 0;

    /* The interior point finds the sides, and the active set then makes the solution exact. */
    if (!fs_interior_sides(qp, least_shift))
        return 0;
    const double convex_shift = qp->shift;
    if (fs_active_set_solve(qp, least_shift, FS_POLISH_EXCHANGES))
        return 1;
    if (convex_shift > least_shift) {
        for (int i = 0; i < qp->tree->nodes; i++) {
            memcpy(qp->step[i].side, qp->step[i].saved_side, sizeof qp->step[i].side);
            memset(qp->step[i].mu, 0, sizeof qp->step[i].mu);
        }
        if (fs_active_set_solve(qp, convex_shift, FS_POLISH_EXCHANGES))
            return 1;
    }

    /* So degenerate that the sides do not settle: the interior point's own solution stands. */
    if (!fs_interior_sides(qp, convex_shift))
        return 0;
    fs_active_set_hold(qp);
    return fs_riccati_factor_shifted(qp, convex_shift);
}
