/* Backtracking on the exact l1 merit function, with one second-order correction.
 *
 * A heavy penalty on a curved limit refuses Newton steps that lead straight to the solution (the
 * Maratos effect). So a warm solve that has the interior point behind it may take a few of those
 * regardless, as in the watchdog technique. */
#include "methods.h"

static fs_real fs_merit(const fs_workspace *w, const fs_sqp_workspace *own, const fs_iterate *it) {
    fs_real merit = it->cost;
    for (int i = 0; i < w->ocp->tree.nodes; i++)
        merit += w->ocp->tree.node[i].probability *
                 (own->penalty[i] * it->values[i].defect +
                  fs_min(own->penalty[i], w->qp.elastic) * it->values[i].violation);
    return merit;
}

/* Keeps each node's penalty above its new multipliers, and lets it sink by Powell's rule. */
static void fs_update_penalties(fs_workspace *w, fs_sqp_workspace *own) {
    for (int i = 0; i < w->ocp->tree.nodes; i++) {
        const fs_qp_step *step = &w->qp.step[i];
        fs_real need = FS_LEAST_MULTIPLIER;
        for (int j = 0; i > 0 && j < FS_NX; j++)
            need = fs_max(need, fabs(w->now->point[i].lambda[j] + step->lambda[j]));
        for (int row = FS_NU; row < FS_NROW; row++)
            if (w->ocp->soft[row] == 0.0)
                need = fs_max(need, fabs(step->mu[row]));
        own->penalty[i] = (float)fs_max(FS_PENALTY_MARGIN * need,
                                        (own->penalty[i] + FS_PENALTY_MARGIN * need) / 2.0);
    }
}

/* No variable moves by more than its scale, or than the iterate's size if that is larger. */
static fs_real fs_longest_step(const fs_workspace *w, fs_real size) {
    fs_real reach = 1.0;
    for (int i = 0; size > reach && i < w->ocp->tree.nodes; i++)
        reach = fs_max(reach, fs_norm(FS_NV, w->now->point[i].v));
    return fs_min(1.0, reach / size);
}

static fs_real fs_try_step(fs_workspace *w, fs_sqp_workspace *own, fs_real length, fs_real ahead) {
    fs_take_step(w, length);
    if (ahead > 0.0) {
        fs_add_drift(w);
        fs_evaluate_ahead(w, ahead);
    } else {
        fs_evaluate(w, w->trial, 0, w->ocp->tree.nodes, FS_GRADIENT);
    }
    fs_measure(w, w->trial);
    return isfinite(w->trial->error) ? fs_merit(w, own, w->trial) : INFINITY;
}

FS_INTERNAL fs_real fs_line_search(fs_workspace *w, fs_sqp_workspace *own,
                                   const fs_prediction *prediction, fs_real ahead,
                                   int *watchdog_steps) {
    const fs_real shift = w->qp.shift;
    fs_real length = fs_longest_step(w, prediction->size);
    fs_update_penalties(w, own);
    const fs_real merit = fs_merit(w, own, w->now);
    const fs_real slope =
        prediction->slope + w->qp.elastic * prediction->violation - (merit - w->now->cost);
    const fs_real ceiling = merit + FS_MERIT_ROUNDING * (w->ocp->tree.horizon + fabs(merit));
    const int downhill = merit + slope <= ceiling;
    fs_real reached = fs_try_step(w, own, length, ahead);

    if (downhill && reached <= ceiling + FS_SUFFICIENT_DECREASE * length * slope)
        return length;
    if (*watchdog_steps > 0 && length == 1.0 && prediction->size <= FS_LINEAR_REACH &&
        isfinite(reached)) {
        --*watchdog_steps;
        return 1.0;
    }
    if (!downhill || ahead > 0.0 || fs_late(&w->qp.timer))
        return 0.0;

    if (length == 1.0 && isfinite(reached)) {
        fs_load_correction(w, w->trial);
        if (fs_active_set_solve(&w->qp, shift, FS_CORRECTION_EXCHANGES) &&
            fs_try_step(w, own, 1.0, 0.0) <= ceiling + FS_SUFFICIENT_DECREASE * slope)
            return 1.0;
        fs_load_qp(w);
        if (!fs_timed_qp(w, shift, 0, FS_WHATEVER_IT_TAKES))
            return 0.0;
    }
    while (length > FS_SQP_LEAST_LENGTH && !fs_late(&w->qp.timer)) {
        const fs_real parabola = -slope * length / (2.0 * (reached - merit - length * slope));
        length *= isfinite(parabola) ? fs_clamp(parabola, FS_LEAST_BACKTRACK, FS_MOST_BACKTRACK)
                                     : FS_LEAST_BACKTRACK;
        reached = fs_try_step(w, own, length, 0.0);
        if (reached <= ceiling + FS_SUFFICIENT_DECREASE * length * slope)
            return length;
    }
    return 0.0;
}
