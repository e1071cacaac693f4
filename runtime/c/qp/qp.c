/* Chooses between the active set, which is fast when its guess is nearly right, and the interior
 * point, which takes about as long however wrong the guess is. */
#include "qp.h"

#define FS_POLISH_EXCHANGES 5

FS_INTERNAL int fs_qp_convexify(fs_qp *qp, fs_real least_shift) {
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
    return fs_interior_solve(qp, qp->shift, 0);
}

static FS_COMPACT void fs_read_sides(fs_qp *qp) {
    for (int i = 0; i < qp->tree->nodes; i++) {
        const fs_qp_node *node = &qp->node[i];
        fs_qp_step *step = &qp->step[i];
        for (int row = 0; row < FS_NROW; row++)
            step->side[row] =
                (signed char)fs_row_side(step->mu[row], fs_qp_row(node, row, step->d),
                                         node->lower[row], node->upper[row], fs_weight(qp, i, row));
    }
}

static int fs_interior_sides(fs_qp *qp, fs_real least_shift) {
    if (fs_late(&qp->timer) || !fs_qp_convexify(qp, least_shift) || !fs_solve_inside(qp))
        return 0;
    fs_read_sides(qp);
    return 1;
}

/* For a QP so degenerate that the sides do not settle: the interior point's own solution stands. */
static int fs_accept_inside(fs_qp *qp) {
    fs_active_set_hold(qp);
    return fs_riccati_factor_shifted(qp, qp->shift);
}

/* The active set overwrites the guessed multipliers, so they wait where the barriers will be. */
static void fs_keep_guess(fs_qp *qp, int restore) {
    for (int i = 0; i < qp->tree->nodes; i++)
        FS_UNROLL
    for (int row = 0; row < FS_NROW; row++) {
        fs_real *kept = &qp->barrier[row][0].smaller[i], *mu = &qp->step[i].mu[row];
        *(restore ? mu : kept) = *(restore ? kept : mu);
    }
}

FS_INTERNAL int fs_qp_solve(fs_qp *qp, fs_real least_shift, int convex, fs_qp_effort effort) {
    if (convex) {
        if (!fs_qp_convexify(qp, least_shift))
            return 0;
        least_shift = qp->shift;
    }
    fs_keep_guess(qp, 0);
    if (fs_active_set_try(qp, least_shift))
        return 1;
    if (effort == FS_ACTIVE_SET_ONLY ||
        (effort == FS_IF_CONVEX && qp->shift > fs_max(least_shift, FS_SINGULAR)))
        return 0;
    fs_keep_guess(qp, 1);
    const int outcome = fs_interior_solve(qp, least_shift, 1);
    if (outcome == FS_INSIDE_ONLY)
        fs_read_sides(qp);
    if (outcome)
        return outcome == FS_EXACT || fs_accept_inside(qp);
    if (effort < FS_WHATEVER_IT_TAKES || !fs_interior_sides(qp, least_shift))
        return 0;
    const fs_real shift = qp->shift;
    return fs_active_set_solve(qp, shift, FS_POLISH_EXCHANGES) ||
           (fs_interior_sides(qp, shift) && fs_accept_inside(qp));
}
