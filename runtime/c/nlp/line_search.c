/* Backtracking on an exact penalty function, with one second-order correction.
 *
 * A heavy penalty on a curved limit refuses Newton steps that lead straight to the solution. So a
 * warm solve that has the interior point behind it may take a few of those regardless. */
#include "nlp.h"

#define FS_ARMIJO 1e-4
#define FS_SHORTEST 1e-6
#define FS_ROUNDING FS_EITHER(1e-14, 1e-6)
#define FS_LOCAL_ERROR 1e-2 /* below this, a step that halves the residual needs no merit test */
#define FS_MODERATE_STEP 0.5

static fs_real fs_merit(const fs_nlp *s, const fs_iterate *it) {
    fs_real merit = it->cost;
    for (int i = 0; i < s->tree.nodes; i++)
        merit += s->tree.node[i].probability *
                 (s->penalty[i] * it->values[i].defect +
                  fs_min(s->penalty[i], s->qp.elastic) * it->values[i].violation);
    return merit;
}

/* Keeps each node's penalty above its new multipliers, and lets it sink slowly towards them. */
static void fs_update_penalties(fs_nlp *s) {
    for (int i = 0; i < s->tree.nodes; i++) {
        const fs_qp_step *step = &s->qp.step[i];
        fs_real need = 1e-4;
        for (int j = 0; i > 0 && j < FS_NX; j++)
            need = fs_max(need, fabs(s->now->point[i].lambda[j] + step->lambda[j]));
        for (int row = FS_NU; row < FS_NROW; row++)
            if (s->soft[row] == 0.0)
                need = fs_max(need, fabs(step->mu[row]));
        s->penalty[i] = (float)fs_max(1.5 * need, (s->penalty[i] + 1.5 * need) / 2.0);
    }
}

/* The merit function's slope along the step. Where the Hessian is indefinite that may be uphill,
 * and the penalties then rise if the step gains feasibility. */
static fs_real fs_merit_slope(fs_nlp *s, const fs_forecast *forecast, fs_real *merit) {
    const fs_real slope = forecast->slope + s->qp.elastic * forecast->violation;
    fs_real gain = (*merit = fs_merit(s, s->now)) - s->now->cost;
    if (slope > 0.9 * gain && slope < 100.0 * gain && forecast->violation == 0.0) {
        for (int i = 0; i < s->tree.nodes; i++)
            s->penalty[i] *= (float)(1.5 * slope / gain);
        gain = (*merit = fs_merit(s, s->now)) - s->now->cost;
    }
    return slope - gain;
}

/* No variable moves by more than its scale, or than the iterate's size if that is larger. */
static fs_real fs_longest_step(const fs_nlp *s, fs_real size) {
    fs_real reach = 1.0;
    for (int i = 0; size > reach && i < s->tree.nodes; i++)
        reach = fs_max(reach, fs_norm(FS_NV, s->now->point[i].v));
    return fs_min(1.0, reach / size);
}

static fs_real fs_try_step(fs_nlp *s, fs_real length, fs_real ahead) {
    fs_take_step(s, length);
    if (ahead > 0.0) {
        fs_add_drift(s);
        fs_evaluate_ahead(s, ahead);
    } else {
        fs_evaluate(s, s->trial, 0, s->tree.nodes, FS_GRADIENT);
    }
    fs_measure(s, s->trial);
    return isfinite(s->trial->error) ? fs_merit(s, s->trial) : INFINITY;
}

FS_INTERNAL fs_real fs_line_search(fs_nlp *s, const fs_forecast *forecast, fs_real best_error,
                                   fs_real ahead, int *liberties) {
    const fs_real shift = s->qp.shift;
    fs_real merit, length = fs_longest_step(s, forecast->size);
    fs_update_penalties(s);
    const fs_real slope = fs_merit_slope(s, forecast, &merit);
    const fs_real ceiling = merit + FS_ROUNDING * (s->tree.horizon + fabs(merit));
    const int downhill = merit + slope <= ceiling;
    fs_real reached = fs_try_step(s, length, ahead);

    if (length == 1.0 && shift <= FS_SINGULAR &&
        s->trial->error <= 0.5 * fs_min(best_error, FS_LOCAL_ERROR))
        return 1.0;
    if (downhill && reached <= ceiling + FS_ARMIJO * length * slope)
        return length;
    if (*liberties > 0 && length == 1.0 && forecast->size <= FS_MODERATE_STEP &&
        isfinite(reached)) {
        --*liberties;
        return 1.0;
    }
    if (!downhill || ahead > 0.0 || fs_late(&s->qp.timer))
        return 0.0;

    if (length == 1.0 && isfinite(reached)) {
        fs_load_correction(s, s->trial);
        if (fs_active_set_solve(&s->qp, shift, 3) &&
            fs_try_step(s, 1.0, 0.0) <= ceiling + FS_ARMIJO * slope)
            return 1.0;
        fs_load_qp(s);
        if (!fs_timed_qp(s, shift, 0, FS_WHATEVER_IT_TAKES))
            return 0.0;
    }
    while (length > FS_SHORTEST && !fs_late(&s->qp.timer)) {
        const fs_real parabola = -slope * length / (2.0 * (reached - merit - length * slope));
        length *= isfinite(parabola) ? fs_clamp(parabola, 0.2, 0.5) : 0.2;
        reached = fs_try_step(s, length, 0.0);
        if (reached <= ceiling + FS_ARMIJO * length * slope)
            return length;
    }
    return 0.0;
}
