/* When to stop: at a KKT point, by a rule of Wan et al. (2011), or at the end of the budget. */
#include "methods.h"

/* Where the cost is flat, a small residual can hide a wrong input, so the step must be small too,
 * unless the residual is tiny and the steps have stopped shrinking: the minimum is not strict. */
FS_INTERNAL int fs_converged(const fs_workspace *w, fs_real size, fs_real last_size) {
    const fs_real tolerance = w->settings->tolerance, error = w->now->error;
    return error <= tolerance && (size <= FS_STEP_TOLERANCES * tolerance ||
                                  (error <= FS_FLAT_RESIDUAL * tolerance * w->qp.lightest &&
                                   size >= FS_SQP_STAGNATION * last_size));
}

FS_INTERNAL fs_curvature fs_test_curvature(fs_workspace *w) {
    fs_qp *qp = &w->qp;
    int weak = 0;
    if (qp->shift > FS_SINGULAR && !fs_riccati_factor(qp, FS_SINGULAR))
        return FS_SADDLE;
    for (int i = 0; i < w->ocp->tree.nodes; i++)
        for (int row = 0; row < FS_NROW; row++)
            if (qp->step[i].side[row] != FS_FREE &&
                fabs(qp->step[i].mu[row]) <= FS_WEAK_MULTIPLIER * qp->lightest &&
                w->ocp->lower[row] < w->ocp->upper[row]) {
                fs_riccati_stiffen(&qp->factor[i], row, 0.0);
                weak = 1;
            }
    if (!weak)
        return FS_MINIMUM;
    const int holds_anyway = fs_riccati_factor(qp, FS_SINGULAR);
    fs_active_set_hold(qp);
    fs_riccati_factor_shifted(qp, 0.0);
    return holds_anyway ? FS_MINIMUM : FS_DEGENERATE;
}

/* Their eq. 12, clamped to [0, 1]: how far an index has come towards full precision. */
static fs_real fs_degree_of_precision(fs_real index) {
    if (!(index < 1.0))
        return 0.0;
    if (index <= FS_RPS_PRECISION)
        return 1.0;
    return tanh(FS_RPS_STEEPNESS * log(index) / log(FS_RPS_PRECISION)) / tanh(FS_RPS_STEEPNESS);
}

/* Both rules measure the inputs and states in the user's units, as the paper does. */
FS_INTERNAL FS_COMPACT int fs_rule_met(const fs_workspace *w) {
    const fs_real traditional = w->settings->traditional, rps = w->settings->rps;
    fs_real squares = 0.0, largest = 0.0, size = 0.0;
    if (traditional == 0.0 && rps == 0.0)
        return 0;
    for (int i = 0; i < w->ocp->tree.nodes; i++)
        for (int j = i < w->ocp->tree.inner ? 0 : FS_NU; j < FS_NS; j++) {
            const fs_real before = w->trial->point[i].v[j];
            const fs_real move = fs_scale[j] * (w->now->point[i].v[j] - before);
            squares += move * move;
            largest = fs_max(largest, fabs(move));
            size = fs_max(size, fabs(fs_offset[j] + fs_scale[j] * before));
        }
    if (traditional > 0.0 && largest <= traditional * fs_max(1.0, size)) /* eq. 16 */
        return 1;
    const fs_real fall = FS_COST_SCALE * fabs(w->now->cost - w->trial->cost);
    return rps > 0.0 && fs_degree_of_precision(fs_max(sqrt(squares), fall)) >= rps; /* eq. 11-13 */
}

FS_INTERNAL uint32_t fs_pass_limit(const fs_workspace *w) {
    const int most = w->settings->max_iterations, largest = INT32_MAX / FS_PASSES_PER_ITERATION;
    const uint32_t iterations = (uint32_t)(most < largest ? most : largest);
    return most > 0 ? FS_FIRST_PASSES + FS_PASSES_PER_ITERATION * iterations : 0;
}

FS_INTERNAL int fs_work_spent(const fs_workspace *w) {
    const int most = w->settings->max_iterations;
    return (most > 0 && w->result.iterations >= most) || fs_out_of_passes(&w->qp.timer);
}

FS_INTERNAL int fs_budget_spent(const fs_workspace *w) {
    return fs_work_spent(w) || fs_late(&w->qp.timer);
}

FS_INTERNAL int fs_iteration_limit(const fs_workspace *w, int own) {
    return w->settings->max_iterations > own ? w->settings->max_iterations : own;
}
