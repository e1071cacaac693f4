/* Feasibility-perturbed SQP with a trust region (Tenny, Wright and Rawlings; Wan et al. 2011).
 *
 * Every iterate is a simulation of the model that keeps the hard rows, and the cost never rises,
 * so the solver can be stopped at any time. The trust region is a box on the scaled inputs. */
#include "nlp.h"

#define FS_FEASIBLE_LIMIT 300
#define FS_PERTURBATIONS 8
#define FS_FIRST_RADIUS 0.25
#define FS_LEAST_RADIUS FS_EITHER(1e-10, 1e-6)
#define FS_COST_NOISE FS_EITHER(1e-12, 1e-5)
#define FS_SHORTENINGS 8 /* of a step that is refused */

static void fs_adopt(fs_nlp *s) {
    fs_swap_iterates(s);
    fs_invalidate(s);
    s->result.residual = NAN; /* a simulation has no gradient */
}

/* Finds the first iterate: a simulation that keeps the hard rows, which it leaves in `trial`.
 *
 * A warm start nearly is one. From any other start, simulations of an unstable plant land where
 * the cost is far from quadratic, and steps from there are tiny. So the ordinary SQP first brings
 * the start near its own simulation, and the best simulation on the way is kept for an early stop.
 */
static fs_status fs_start_feasible(fs_nlp *s) {
    const fs_real tolerance = FS_STRICT * s->settings.tolerance;
    if (fs_factor_iterate(s, FS_NEAR_SIMULATION)) {
        if (fs_rollout(s, FS_ALONG_ITERATE, tolerance) && fs_stayed_near(s))
            return FS_NAMED(STOPPED_FEASIBLE);
        fs_keep_plan(s, s->trial);
    }
    fs_try_simulations(s);
    const fs_status status = fs_sqp_solve(s, FS_UNTIL_FEASIBLE);
    if (status == FS_NAMED(SOLVED) || fs_budget_spent(s) || s->best.kind != FS_FEASIBLE ||
        (status == FS_NAMED(STOPPED_FEASIBLE) && s->trial->cost <= s->best.cost))
        return status;
    fs_recall_best(s);
    fs_evaluate(s, s->now, 0, s->tree.nodes, FS_VALUE);
    fs_measure(s, s->now);
    fs_swap_iterates(s);
    return FS_NAMED(STOPPED_FEASIBLE);
}

static void fs_confine(fs_nlp *s, fs_real radius) {
    for (int i = 0; i < s->tree.inner; i++)
        for (int j = 0; j < FS_NU; j++) {
            s->qp.node[i].lower[j] = fs_max(s->qp.node[i].lower[j], -radius);
            s->qp.node[i].upper[j] = fs_min(s->qp.node[i].upper[j], radius);
        }
}

/* Drops the multipliers that belong to the trust region. Returns the largest input move. */
static fs_real fs_release(fs_nlp *s, fs_real radius) {
    fs_real largest = 0.0;
    for (int i = 0; i < s->tree.inner; i++)
        for (int j = 0; j < FS_NU; j++) {
            fs_qp_step *step = &s->qp.step[i];
            const fs_qp_node *node = &s->qp.node[i];
            largest = fs_max(largest, fabs(step->d[j]));
            if (step->mu[j] > 0.0 ? node->upper[j] == radius : node->lower[j] == -radius)
                step->mu[j] = 0.0;
        }
    return largest;
}

/* Turns the QP's step into a simulation. If that crosses a row, the QP is solved again with the
 * nonlinearity just seen, which costs no derivatives. */
static int fs_perturb(fs_nlp *s, fs_real radius, fs_real tolerance) {
    fs_real before = INFINITY;
    for (int k = 0; k < FS_PERTURBATIONS; k++) {
        if (fs_rollout_step(s, 1.0, tolerance))
            return 1;
        if (!(s->trial->worst < before) || !isfinite(s->trial->cost) || fs_late(&s->qp.timer))
            return 0;
        before = s->trial->worst;
        fs_load_correction(s, s->trial);
        if (!fs_active_set_solve(&s->qp, s->qp.shift, 5))
            return 0;
        fs_release(s, radius);
    }
    return 0;
}

typedef enum { FS_REFUSED, FS_ACCEPTED, FS_STATIONARY } fs_verdict;

/* One QP within the radius, and the ratio test on its simulation. Adapts the radius. */
static fs_verdict fs_try_radius(fs_nlp *s) {
    const fs_real tolerance = s->settings.tolerance, radius = s->radius;
    fs_real move = radius, ratio = 0.0;
    int accepted = 0;
    fs_load_qp(s);
    fs_confine(s, radius);
    if (fs_timed_qp(s, 0.0, 0, FS_WHATEVER_IT_TAKES)) {
        const fs_forecast forecast = fs_make_forecast(s);
        move = fs_release(s, radius);
        if (fs_converged(s, forecast.size, 0.0) && move < 0.5 * radius)
            return FS_STATIONARY;
        const fs_real promised = -(forecast.slope + fs_step_curvature(s));
        /* Near the solution, rounding and the violation still allowed outweigh the fall. */
        const fs_real noise = FS_COST_NOISE * (1.0 + fabs(s->now->cost));
        if (fs_perturb(s, radius, fs_max(FS_EITHER(1e-4, 2e-2) * tolerance, s->now->worst))) {
            const fs_real fall = s->now->cost - s->trial->cost;
            ratio = promised > noise ? fall / promised : fall >= -noise;
            accepted = ratio > 1e-4 || (promised <= noise && s->now->worst > s->trial->worst &&
                                        forecast.size <= 1e2 * tolerance);
        }
    }
    if (ratio < 0.25 && !(accepted && ratio <= 0.0))
        s->radius = 0.25 * fs_min(radius, fs_max(move, 0.01 * radius));
    else if (ratio > 0.75 && move > 0.9 * radius)
        s->radius *= 2.0;
    return accepted ? FS_ACCEPTED : FS_REFUSED;
}

/* An iteration is one linearisation. A refused step is tried again within it, in a smaller region.
 */
static FS_APART fs_verdict fs_feasible_iteration(fs_nlp *s) {
    fs_verdict verdict = FS_REFUSED;
    fs_refresh(s, 0.0);
    fs_measure(s, s->now);
    s->result.residual = s->now->error;
    for (int k = 0; verdict == FS_REFUSED && k < FS_SHORTENINGS; k++)
        if (k == 0 || !fs_late(&s->qp.timer))
            verdict = fs_try_radius(s);
    return verdict;
}

FS_INTERNAL fs_status fs_feasible_solve(fs_nlp *s) {
    const FS_PUBLIC(settings) *settings = &s->settings;
    s->radius = FS_FIRST_RADIUS;
    fs_begin_qps(s);
    const fs_status status = fs_start_feasible(s);
    if (status != FS_NAMED(STOPPED_FEASIBLE) || (s->result.iterations > 0 && fs_budget_spent(s)))
        return status;
    fs_adopt(s);
    fs_set_elastic(s, fs_max(s->qp.elastic, 1e4));

    for (int left = fs_iteration_limit(s, FS_FEASIBLE_LIMIT);
         left > 0 && s->radius >= FS_LEAST_RADIUS; left--) {
        const fs_verdict verdict = fs_feasible_iteration(s);
        if (verdict == FS_STATIONARY) {
            if (s->qp.shift <= FS_SINGULAR && fs_test_curvature(s) == FS_MINIMUM)
                return fs_offer(s, FS_NAMED(SOLVED));
            break;
        }
        s->result.iterations++;
        if (verdict == FS_ACCEPTED)
            fs_adopt(s);
        if ((verdict == FS_ACCEPTED && fs_rule_met(s)) || fs_budget_spent(s))
            return fs_offer(s, FS_NAMED(STOPPED_FEASIBLE));
    }

    /* No step makes progress. Who asked for an early stop gets the feasible plan; otherwise the
     * ordinary SQP, which can leave a saddle point, finishes the work or says why not. */
    fs_refresh(s, 0.0);
    if (fs_find_nan(s))
        return FS_NAMED(MODEL_NAN);
    if ((settings->max_iterations > 0 && fs_affordable_mode(s) == FS_PATIENT) ||
        settings->deadline + settings->traditional + settings->rps > 0.0)
        return fs_offer(s, FS_NAMED(STOPPED_FEASIBLE));
    fs_measure(s, s->now);
    fs_keep_plan(s, s->now);
    return fs_sqp_solve(s, FS_HAS_INTERIOR ? FS_BRISK : FS_PATIENT);
}
