/* Feasibility-perturbed SQP with a trust region (Tenny, Wright and Rawlings; Wan et al. 2011).
 *
 * Every iterate is a simulation of the model that keeps the hard rows, and the cost never rises,
 * so the solver can be stopped at any time. The trust region is a box on the scaled inputs. */
#include "methods.h"

static void fs_adopt(fs_workspace *w) {
    fs_swap_iterates(w);
    fs_invalidate(w);
    w->result.residual = NAN; /* a simulation has no gradient */
}

static void fs_confine(fs_workspace *w, fs_real radius) {
    for (int i = 0; i < w->ocp->tree.inner; i++)
        for (int j = 0; j < FS_NU; j++) {
            w->qp.node[i].lower[j] = fs_max(w->qp.node[i].lower[j], -radius);
            w->qp.node[i].upper[j] = fs_min(w->qp.node[i].upper[j], radius);
        }
}

/* Drops the multipliers that belong to the trust region. Returns the largest input move. */
static fs_real fs_release(fs_workspace *w, fs_real radius) {
    fs_real largest = 0.0;
    for (int i = 0; i < w->ocp->tree.inner; i++)
        for (int j = 0; j < FS_NU; j++) {
            fs_qp_step *step = &w->qp.step[i];
            const fs_qp_node *node = &w->qp.node[i];
            largest = fs_max(largest, fabs(step->d[j]));
            if (step->mu[j] > 0.0 ? node->upper[j] == radius : node->lower[j] == -radius)
                step->mu[j] = 0.0;
        }
    return largest;
}

/* Turns the QP's step into a simulation. If that crosses a row, the QP is solved again with the
 * nonlinearity just seen, which costs no derivatives. */
static int fs_perturb_to_feasible(fs_workspace *w, fs_real radius, fs_real tolerance) {
    fs_real before = INFINITY;
    for (int k = 0; k < FS_FEASIBLE_CORRECTIONS; k++) {
        if (fs_rollout_step(w, 1.0, tolerance))
            return 1;
        if (!(w->trial->worst < before) || !isfinite(w->trial->cost) || fs_late(&w->qp.timer))
            return 0;
        before = w->trial->worst;
        fs_load_correction(w, w->trial);
        if (!fs_active_set_solve(&w->qp, w->qp.shift, FS_FEASIBLE_EXCHANGES))
            return 0;
        fs_release(w, radius);
    }
    return 0;
}

typedef enum { FS_REFUSED, FS_ACCEPTED, FS_STATIONARY } fs_step_outcome;

/* One QP within the radius, and the ratio test on its simulation. Adapts the radius. */
static fs_step_outcome fs_try_radius(fs_workspace *w, fs_real *trusted) {
    const fs_real tolerance = w->settings->tolerance, radius = *trusted;
    fs_real move = radius, ratio = 0.0;
    int accepted = 0;
    fs_load_qp(w);
    fs_confine(w, radius);
    if (fs_timed_qp(w, 0.0, 0, FS_WHATEVER_IT_TAKES)) {
        const fs_prediction prediction = fs_predict_step(w);
        move = fs_release(w, radius);
        if (fs_converged(w, prediction.size, 0.0) && move < FS_INSIDE_RADIUS * radius)
            return FS_STATIONARY;
        const fs_real predicted = -(prediction.slope + fs_step_curvature(w));
        /* Near the solution, rounding and the violation still allowed outweigh the fall. */
        const fs_real noise = FS_COST_NOISE * (1.0 + fabs(w->now->cost));
        if (fs_perturb_to_feasible(w, radius,
                                   fs_max(FS_FEASIBLE_VIOLATION * tolerance, w->now->worst))) {
            const fs_real fall = w->now->cost - w->trial->cost;
            ratio = predicted > noise ? fall / predicted : fall >= -noise;
            accepted = ratio > FS_SUFFICIENT_DECREASE ||
                       (predicted <= noise && w->now->worst > w->trial->worst &&
                        prediction.size <= FS_NOISY_STEP_TOLERANCES * tolerance);
        }
    }
    if (ratio < FS_POOR_RATIO && !(accepted && ratio <= 0.0))
        *trusted = FS_RADIUS_FALL * fs_min(radius, fs_max(move, FS_LEAST_RADIUS_SHARE * radius));
    else if (ratio > FS_GOOD_RATIO && move > FS_ON_RADIUS * radius)
        *trusted *= 2.0;
    return accepted ? FS_ACCEPTED : FS_REFUSED;
}

/* An iteration is one linearisation. A refused step is tried again within it, in a smaller region.
 */
static FS_APART fs_step_outcome fs_feasible_iteration(fs_workspace *w, fs_real *radius) {
    fs_step_outcome outcome = FS_REFUSED;
    fs_refresh(w, 0.0);
    fs_measure(w, w->now);
    w->result.residual = w->now->error;
    for (int k = 0; outcome == FS_REFUSED && k < FS_SHORTENINGS; k++)
        if (k == 0 || !fs_late(&w->qp.timer))
            outcome = fs_try_radius(w, radius);
    return outcome;
}

FS_INTERNAL fs_exit fs_feasible_solve(fs_workspace *w) {
    fs_real radius = FS_FIRST_RADIUS;
    fs_adopt(w);
    fs_set_elastic(w, fs_max(w->qp.elastic, FS_FEASIBLE_ELASTIC));
    for (int left = fs_iteration_limit(w, FS_SQP_ITERATIONS); left > 0 && radius >= FS_LEAST_RADIUS;
         left--) {
        const fs_step_outcome outcome = fs_feasible_iteration(w, &radius);
        if (outcome == FS_STATIONARY) {
            if (w->qp.shift > FS_SINGULAR || fs_test_curvature(w) != FS_MINIMUM)
                break;
            fs_offer(w);
            return FS_CONVERGED;
        }
        w->result.iterations++;
        if (outcome == FS_ACCEPTED)
            fs_adopt(w);
        if ((outcome == FS_ACCEPTED && fs_rule_met(w)) || fs_budget_spent(w)) {
            fs_offer(w);
            return FS_STOPPED_EARLY;
        }
    }
    fs_refresh(w, 0.0);
    return FS_NO_PROGRESS;
}
