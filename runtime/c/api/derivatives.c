/* The slopes of the last solution by a measured state or a parameter.
 *
 * Central differences of the exact residuals give the right-hand side, so the model needs no code
 * for it. One solve with the solution's factors then gives the slopes. */
#include "../control/control.h"

#define FS_AIMED_CHANGE FS_EITHER(1e-5, 3e-3) /* of the scaled residuals */
#define FS_LEAST_CHANGE FS_EITHER(1e-7, 5e-4)
#define FS_LONGEST_MOVE FS_EITHER(1e-3, 3e-2) /* of a parameter */
#define FS_STEP_TRIES 8

/* What the slopes are by. A parameter may come with the targets for it at + step, then - step. */
typedef struct {
    int state, parameter; /* one is -1 */
    fs_real step;
    const FS_PUBLIC(target) * targets;
} fs_cause;

/* A parameter too can move the root: through its algebraic variables, or the predicted delay. */
static void fs_move_root(fs_solver *s, const fs_cause *cause, fs_real move, fs_real *to) {
    fs_real x[FS_NM], before[FS_NX], after[FS_NX];
    fs_real *moved = cause->state >= 0 ? &x[cause->state] : &s->ocp.parameters[0][cause->parameter];
    memcpy(x, s->measured, sizeof x);
    const fs_real kept = *moved;
    fs_root_state(s, x, s->settings.delay, 1, before);
    *moved += move;
    fs_root_state(s, x, s->settings.delay, 1, after);
    fs_spread_root(s);
    *moved = kept;
    for (int j = 0; j < FS_NX; j++)
        to[j] += after[j] - before[j];
}

/* Evaluates `trial` as `now` with the cause moved by this many steps. */
static void fs_evaluate_moved(fs_solver *s, const fs_cause *cause, int sign) {
    fs_workspace *w = &s->work;
    for (int r = 0; cause->targets && r < FS_NR; r++)
        fs_load_target(&s->ocp.target[r], &cause->targets[(sign < 0) * FS_NR + r]);

    memcpy(w->trial->point, w->now->point, (size_t)s->ocp.tree.nodes * sizeof(fs_point));
    fs_move_root(s, cause, sign * cause->step, w->trial->point[0].v + FS_NU);
    for (int stage = 0; stage <= s->ocp.tree.horizon; stage++) {
        fs_real *value = &s->ocp.parameters[stage][cause->parameter < 0 ? 0 : cause->parameter];
        const fs_real kept = *value;
        *value += cause->parameter < 0 ? 0.0 : sign * cause->step;
        fs_evaluate(w, w->trial, s->ocp.tree.first[stage], s->ocp.tree.first[stage + 1],
                    FS_GRADIENT);
        *value = kept;
    }
}

/* Adds the residuals of `trial` to the QP's vectors, and returns its Lagrangian. */
static fs_real fs_add_residuals(fs_workspace *w, fs_real factor) {
    fs_real lagrangian = 0.0;
    for (int i = 0; i < w->ocp->tree.nodes; i++) {
        const fs_values *values = &w->trial->values[i];
        const fs_point *point = &w->trial->point[i];
        fs_qp_node *node = &w->qp.node[i];
        fs_real own = values->cost;
        fs_add(FS_NV, factor, values->gradient, node->q);
        if (i > 0) {
            fs_add(FS_NX, factor, values->next, node->b);
            own += fs_dot(FS_NX, point->lambda, values->next);
        }
        for (int row = FS_NB; row < FS_NROW; row++)
            if (point->mu[row] != 0.0) {
                node->lower[row] -= factor * values->row[row - FS_NB];
                node->upper[row] -= factor * values->row[row - FS_NB];
                own += point->mu[row] * values->row[row - FS_NB];
            }
        lagrangian += w->ocp->tree.node[i].probability * own;
    }
    return lagrangian;
}

/* The largest difference between the residuals of `trial` and of `now`. */
static fs_real fs_residual_change(const fs_workspace *w) {
    fs_real change = 0.0;
    for (int i = 0; i < w->ocp->tree.nodes; i++) {
        const fs_values *a = &w->trial->values[i], *b = &w->now->values[i];
        change = fs_max(change, fs_distance(FS_NV, a->gradient, b->gradient));
        change = fs_max(change, fs_distance(FS_NC, a->row, b->row));
        change = fs_max(change, fs_distance(i ? FS_NX : 0, a->next, b->next));
        change = fs_max(change, fabs(a->cost - b->cost));
    }
    return change;
}

/* A parameter has no scale, so its step grows until its effect stands clear of rounding. */
static void fs_choose_step(fs_solver *s, fs_cause *cause) {
    fs_real size = 0.0;
    for (int stage = 0; stage <= s->ocp.tree.horizon; stage++)
        size = fs_max(size, fabs(s->ocp.parameters[stage][cause->parameter]));
    cause->step = size > 0.0 ? FS_AIMED_CHANGE * size : 1e-14;
    for (int k = 0; k < FS_STEP_TRIES; k++) {
        const fs_real tried = cause->step;
        fs_evaluate_moved(s, cause, 1);
        const fs_real change = fs_residual_change(&s->work);
        if (change > FS_EITHER(1e2, 5.0) * FS_AIMED_CHANGE)
            cause->step = fs_max(tried * FS_AIMED_CHANGE / change, FS_EITHER(1e-9, 1e-4) * size);
        else if (change < FS_LEAST_CHANGE) /* a weak effect is no reason to leave its own size */
            cause->step = fs_min(tried * fs_min(FS_AIMED_CHANGE / (change + FS_TINY), 1e4),
                                 change > FS_EITHER(1e-12, 1e-5) && size > 0.0
                                     ? fs_max(tried, FS_LONGEST_MOVE * size)
                                     : FS_LONGEST_MOVE * fs_max(size, 1.0));
        if (cause->step == tried)
            return;
    }
}

static FS_COMPACT fs_error fs_differentiate(fs_solver *s, fs_cause cause, fs_real *u,
                                            fs_real *objective) {
    fs_workspace *w = &s->work;
    if (!fs_holds_solution(s) || s->plan_age > 0)
        return FS_NAMED(NO_SOLUTION);
    w->exact = 1;

    fs_invalidate(w);
    fs_guess_sides(w);
    fs_refresh(w, 0.0);
    fs_measure(w, w->now);
    if (!(w->now->error <= 1e2 * s->settings.tolerance)) /* the data have changed since */
        return FS_NAMED(NO_SOLUTION);
    if (FS_NP > 0 && cause.parameter >= 0 && cause.step == 0.0)
        fs_choose_step(s, &cause);

    /* The differences are magnified to the order of 1, where the QP is most exact. */
    fs_real rise = 0.0;
    fs_load_predictor(w);
    for (int sign = 1; sign >= -1; sign -= 2) {
        fs_evaluate_moved(s, &cause, sign);
        rise += sign * fs_add_residuals(w, sign / FS_AIMED_CHANGE);
    }
    fs_real root[FS_NX]; /* the delay is posed again as it was */
    fs_root_state(s, s->measured, s->settings.delay, 1, root);
    fs_spread_root(s);
    if (!isfinite(rise) || !fs_active_set_solve(&w->qp, 0.0, -1) || w->qp.shift > FS_SINGULAR)
        return FS_NAMED(NO_SOLUTION);
    for (int j = 0; u && j < FS_NI; j++)
        u[j] = w->qp.step[0].side[j] != FS_FREE
                   ? 0.0
                   : fs_scale[j] * w->qp.step[0].d[j] * FS_AIMED_CHANGE / (2.0 * cause.step);
    if (objective)
        *objective = FS_COST_SCALE * rise / (2.0 * cause.step);
    return FS_NAMED(OK);
}

fs_error FS_PUBLIC(state_derivatives)(fs_solver *s, int state, fs_real *u, fs_real *objective) {
    if (state < 0 || state >= FS_NM)
        return FS_NAMED(BAD_ARGUMENT);
    const fs_cause cause = {state, -1, FS_AIMED_CHANGE * fs_scale[FS_NU + state], NULL};
    return fs_differentiate(s, cause, u, objective);
}

fs_error FS_PUBLIC(parameter_derivatives)(fs_solver *s, int parameter, fs_real *u,
                                          fs_real *objective) {
    const fs_cause cause = {-1, parameter, 0.0, NULL};
    if (parameter < 0 || parameter >= FS_NP)
        return FS_NAMED(BAD_ARGUMENT);
    return fs_differentiate(s, cause, u, objective);
}
