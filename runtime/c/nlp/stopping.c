/* When to stop: at a KKT point, by a rule of Wan et al. (2011), or at the end of the budget. */
#include "nlp.h"

#define FS_WEAK_MULTIPLIER FS_EITHER(1e-9, 1e-6)
#define FS_FLAT_RESIDUAL FS_EITHER(1e-4, 3e-2) /* tolerances */
#define FS_INTERIOR_BUDGET 100 /* iterations; in fewer, the interior point may not get anywhere */
#define FS_RPS_STEEPNESS 1.5   /* their mu */
#define FS_RPS_PRECISION 1e-6  /* their epsilon */

/* Under max_iterations, passes over the tree are limited too, far above what a hard QP takes. */
#define FS_FIRST_PASSES 500
#define FS_PASSES_PER_ITERATION 150

/* Where the cost is flat, a small residual can hide a wrong input, so the step must be small too,
 * unless the residual is tiny and the steps have stopped shrinking: the minimum is then a valley.
 */
FS_INTERNAL int fs_converged(const fs_nlp *s, fs_real size, fs_real last_size) {
    const fs_real tolerance = s->settings.tolerance, error = s->now->error;
    return error <= tolerance &&
           (size <= 10.0 * tolerance ||
            (error <= FS_FLAT_RESIDUAL * tolerance * s->qp.lightest && size >= 0.5 * last_size));
}

FS_INTERNAL fs_curvature fs_test_curvature(fs_nlp *s) {
    fs_qp *qp = &s->qp;
    int weak = 0;
    if (qp->shift > FS_SINGULAR && !fs_riccati_factor(qp, FS_SINGULAR))
        return FS_SADDLE;
    for (int i = 0; i < s->tree.nodes; i++)
        for (int row = 0; row < FS_NROW; row++)
            if (qp->step[i].side[row] != FS_FREE &&
                fabs(qp->step[i].mu[row]) <= FS_WEAK_MULTIPLIER * qp->lightest &&
                s->lower[row] < s->upper[row]) {
                fs_riccati_stiffen(&qp->factor[i], row, 0.0);
                weak = 1;
            }
    if (!weak)
        return FS_MINIMUM;
    const int holds_anyway = fs_riccati_factor(qp, FS_SINGULAR);
    fs_active_set_hold(qp);
    fs_riccati_factor_shifted(qp, 0.0);
    return holds_anyway ? FS_MINIMUM : FS_DOUBTFUL;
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
FS_INTERNAL int fs_rule_met(const fs_nlp *s) {
    const fs_real traditional = s->settings.traditional, rps = s->settings.rps;
    fs_real squares = 0.0, largest = 0.0, size = 0.0;
    if (traditional == 0.0 && rps == 0.0)
        return 0;
    for (int i = 0; i < s->tree.nodes; i++)
        for (int j = i < s->tree.inner ? 0 : FS_NU; j < FS_NS; j++) {
            const fs_real before = s->trial->point[i].v[j];
            const fs_real move = fs_scale[j] * (s->now->point[i].v[j] - before);
            squares += move * move;
            largest = fs_max(largest, fabs(move));
            size = fs_max(size, fabs(fs_offset[j] + fs_scale[j] * before));
        }
    if (traditional > 0.0 && largest <= traditional * fs_max(1.0, size)) /* eq. 16 */
        return 1;
    const fs_real fall = FS_COST_SCALE * fabs(s->now->cost - s->trial->cost);
    return rps > 0.0 && fs_degree_of_precision(fs_max(sqrt(squares), fall)) >= rps; /* eq. 11-13 */
}

FS_INTERNAL uint32_t fs_pass_limit(const fs_nlp *s) {
    const int most = s->settings.max_iterations, largest = INT32_MAX / FS_PASSES_PER_ITERATION;
    const uint32_t iterations = (uint32_t)(most < largest ? most : largest);
    return most > 0 ? FS_FIRST_PASSES + FS_PASSES_PER_ITERATION * iterations : 0;
}

FS_INTERNAL int fs_work_spent(const fs_nlp *s) {
    const int most = s->settings.max_iterations;
    return (most > 0 && s->result.iterations >= most) || fs_out_of_passes(&s->qp.timer);
}

FS_INTERNAL int fs_budget_spent(const fs_nlp *s) {
    return fs_work_spent(s) || fs_late(&s->qp.timer);
}

FS_INTERNAL int fs_iteration_limit(const fs_nlp *s, int own) {
    return s->settings.max_iterations > own ? s->settings.max_iterations : own;
}

FS_INTERNAL fs_sqp_mode fs_affordable_mode(const fs_nlp *s) {
    const int most = s->settings.max_iterations;
    return !FS_HAS_INTERIOR || (most > 0 && most < FS_INTERIOR_BUDGET) ? FS_PATIENT
           : s->cold                                                   ? FS_HASTY
                                                                       : FS_BRISK;
}

FS_INTERNAL fs_status fs_offer(fs_nlp *s, fs_status status) {
    memcpy(s->trial->point, s->now->point, (size_t)s->tree.nodes * sizeof(fs_point));
    s->trial->cost = s->now->cost;
    return status;
}

FS_INTERNAL fs_status fs_offer_again(fs_nlp *s, fs_status status, fs_real residual) {
    fs_invalidate(s);
    fs_begin_qps(s);
    fs_factor_iterate(s, 0.0);
    s->result.residual = residual;
    return fs_offer(s, status);
}

FS_INTERNAL fs_status fs_stop_early(fs_nlp *s) {
    if (fs_rollout(s, FS_ALONG_ITERATE, s->settings.tolerance))
        return FS_NAMED(STOPPED_FEASIBLE);
    return fs_offer(s, FS_NAMED(STOPPED_INFEASIBLE));
}
