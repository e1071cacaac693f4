/* Feasibility-perturbed SQP with a trust region (Tenny, Wright and Rawlings; Wan et al. 2011).
 *
 * Every iterate is a simulation of the model that keeps the hard rows, and the cost never rises,
 * so the solver can be stopped at any time. The trust region is a box on the scaled inputs. */
#include "nlp.h"

#define FS_FEASIBLE_LIMIT 300
#define FS_PERTURBATIONS 8
#define FS_FIRST_RADIUS 0.25
#define FS_LEAST_RADIUS 1e-10
#define FS_NEAR_START 0.05
#define FS_COST_NOISE 1e-12

static void fs_adopt(fs_nlp *s) {
    fs_swap_iterates(s);
    fs_invalidate(s);
    s->result.residual = NAN; /* a simulation has no gradient */
}

/* Whether the simulation in `trial` has stayed near the start that it followed. */
static int fs_stayed_near(const fs_nlp *s) {
    for (int i = 0; i < s->tree.nodes; i++)
        if (!(fs_distance(FS_NV, s->trial->point[i].v, s->now->point[i].v) <= FS_NEAR_START))
            return 0;
    return 1;
}

/* Puts a feasible simulation into `trial`: that of the start under its own gains if it stays near,
 * or else the cheapest of that, the terminal law and the last input held. Far from its target the
 * law may overshoot wildly. */
static int fs_start_feasible(fs_nlp *s, double tolerance) {
    const fs_guide guides[] = {FS_ALONG_ITERATE, FS_UNDER_LAW, FS_HOLDING};
    double least = INFINITY;
    int best = -1;
    for (int k = !fs_factor_iterate(s, FS_NEAR_START); k < 3; k++)
        if (fs_rollout(s, guides[k], tolerance) && s->trial->cost < least) {
            if (guides[k] == FS_ALONG_ITERATE && fs_stayed_near(s))
                return 1;
            least = s->trial->cost;
            best = k;
        }
    return best >= 0 && fs_rollout(s, guides[best], tolerance);
}

static void fs_confine(fs_nlp *s, double radius) {
    for (int i = 0; i < s->tree.inner; i++)
        for (int j = 0; j < FS_NU; j++) {
            s->qp.node[i].lower[j] = fs_max(s->qp.node[i].lower[j], -radius);
            s->qp.node[i].upper[j] = fs_min(s->qp.node[i].upper[j], radius);
        }
}

/* Drops the multipliers that belong to the trust region. Returns the largest input move. */
static double fs_release(fs_nlp *s, double radius) {
    double largest = 0.0;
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
static int fs_perturb(fs_nlp *s, double radius, double tolerance) {
    double before = INFINITY;
    for (int k = 0; k < FS_PERTURBATIONS; k++) {
        if (fs_rollout_step(s, 1.0, tolerance))
            return 1;
        if (!(s->trial->worst < before) || !isfinite(s->trial->cost))
            return 0;
        before = s->trial->worst;
        fs_load_correction(s);
        if (!fs_active_set_solve(&s->qp, s->qp.shift, 5))
            return 0;
        fs_release(s, radius);
    }
    return 0;
}

FS_INTERNAL fs_status fs_feasible_solve(fs_nlp *s) {
    const double tolerance = s->settings.tolerance;
    double radius = FS_FIRST_RADIUS;
    fs_begin_qps(s);
    if (!fs_start_feasible(s, 1e-2 * tolerance)) {
        const fs_status status = fs_sqp_solve(s, FS_UNTIL_FEASIBLE);
        if (status != FS_NAMED(STOPPED_FEASIBLE) || fs_budget_spent(s))
            return status;
    }
    fs_adopt(s);
    fs_set_elastic(s, fs_max(s->qp.elastic, 1e4));

    for (int pass = 0; pass < FS_FEASIBLE_LIMIT && radius >= FS_LEAST_RADIUS; pass++) {
        fs_refresh(s, 0.0);
        fs_measure(s, s->now);
        s->result.residual = s->now->error;
        fs_load_qp(s);
        fs_confine(s, radius);
        int accepted = 0;
        double move = radius, ratio = 0.0;
        if (fs_timed_qp(s, 0.0, 0, FS_WHATEVER_IT_TAKES)) {
            const fs_forecast forecast = fs_make_forecast(s);
            move = fs_release(s, radius);
            if (fs_converged(s, forecast.size, 0.0) && move < 0.5 * radius) {
                if (s->qp.shift <= FS_SINGULAR && fs_test_curvature(s) == FS_MINIMUM)
                    return fs_offer(s, FS_NAMED(SOLVED));
                break;
            }
            const double promised = -(forecast.slope + fs_step_curvature(s));
            /* Near the solution, rounding and the violation still allowed outweigh the fall. */
            const double noise = FS_COST_NOISE * (1.0 + fabs(s->now->cost));
            if (fs_perturb(s, radius, fs_max(1e-4 * tolerance, s->now->worst))) {
                const double fall = s->now->cost - s->trial->cost;
                ratio = promised > noise ? fall / promised : fall >= -noise;
                accepted = ratio > 1e-4 || (promised <= noise && s->now->worst > s->trial->worst &&
                                            forecast.size <= 1e2 * tolerance);
            }
        }
        s->result.iterations++;
        if (ratio < 0.25)
            radius = accepted && ratio <= 0.0 ? radius
                                              : 0.25 * fs_min(radius, fs_max(move, 0.01 * radius));
        else if (ratio > 0.75 && move > 0.9 * radius)
            radius *= 2.0;
        if (accepted)
            fs_adopt(s);
        if ((accepted && fs_rule_met(s)) || fs_budget_spent(s))
            return fs_offer(s, FS_NAMED(STOPPED_FEASIBLE));
    }

    /* No step makes progress. Who asked for an early stop gets the feasible plan; otherwise the
     * ordinary SQP, which can leave a saddle point, finishes the work or says why not. */
    const FS_PUBLIC(settings) *settings = &s->settings;
    fs_refresh(s, 0.0);
    if (fs_find_nan(s))
        return FS_NAMED(MODEL_NAN);
    if (settings->max_iterations ||
        settings->deadline + settings->traditional + settings->rps > 0.0)
        return fs_offer(s, FS_NAMED(STOPPED_FEASIBLE));
    return fs_sqp_solve(s, FS_BRISK);
}
