/* The rows of the steady-state problem, and its QP.
 *
 * The QP is one dense node whose state is not given, so the Riccati kernel does not fit it. A dual
 * active-set method works in the null space of the held rows, which may depend on each other. */
#include "target.h"

#define FS_STEADY_EXCHANGES (40 + 4 * FS_STEADY_LIMITS)
#define FS_STEADY_RESOLUTION FS_EITHER(1e-11, 1e-6)

FS_INTERNAL FS_COMPACT int fs_evaluate_steady(fs_workspace *w, fs_targeting *t, const fs_real *v,
                                              int end) {
    fs_integrator *in = &w->model.integrator;
    fs_lane *y = w->model.steady, *value = y + FS_STEADY_ROWS, *slope = value + FS_STEADY_ROWS;
    fs_lane *curvature = slope + FS_STEADY_SLOPES;
    for (int j = 0; j < FS_NV; j++)
        in->v[j] = fs_splat(v[j]);
    for (int j = 0; j < FS_NTHETA; j++)
        in->theta[j] = fs_splat(t->theta[j]);
    for (int row = 0; row < FS_STEADY_ROWS; row++)
        y[row] = fs_splat(t->y[row]);
    fs_model_steady(in->v, in->theta, y, value, slope, curvature);
    for (int row = 0; row < FS_STEADY_ROWS; row++)
        t->value[row] = FS_LANE(value[row], 0);
    for (int k = 0; k < FS_STEADY_SLOPES; k++)
        t->slope[k] = FS_LANE(slope[k], 0);
    memset(t->H, 0, sizeof t->H);
    fs_real zero = 0.0;
    for (int k = 0; k < FS_STEADY_CURVATURES; k++) {
        const int i = fs_steady_row[k], j = fs_steady_column[k];
        fs_set_pair(&t->H[i][j], &t->H[j][i], FS_LANE(curvature[k], 0));
        zero += 0.0 * t->H[i][j];
    }
    return zero == 0.0 && fs_all_finite(end, t->value) &&
           fs_all_finite(fs_steady_start[end], t->slope);
}

FS_INTERNAL FS_COMPACT void fs_add_slopes(const fs_targeting *t, int row, fs_real factor,
                                          fs_real *to) {
    for (int k = fs_steady_start[row]; factor != 0.0 && k < fs_steady_start[row + 1]; k++)
        to[fs_steady_variable[k]] += factor * t->slope[k];
}

FS_INTERNAL FS_COMPACT fs_real fs_row_after(const fs_targeting *t, int row) {
    fs_real value = t->value[row];
    for (int k = fs_steady_start[row]; k < fs_steady_start[row + 1]; k++)
        value += t->slope[k] * t->step[fs_steady_variable[k]];
    return value;
}

FS_INTERNAL FS_COMPACT int fs_span_row(fs_targeting *t, int row) {
    fs_real gradient[FS_NV] = {0.0};
    fs_add_slopes(t, row, 1.0, gradient);
    return fs_basis_add(&t->basis, gradient, row);
}

FS_INTERNAL FS_COMPACT void fs_span_equations(fs_targeting *t, int first, int end) {
    fs_basis_clear(&t->basis);
    for (int row = first; row < end; row++)
        fs_span_row(t, row);
}

/* The gradient of the QP's cost after the step. */
static FS_COMPACT void fs_slope_after(const fs_targeting *t, fs_real *gradient) {
    for (int j = 0; j < FS_NV; j++)
        gradient[j] = fs_dot(FS_NV, t->H[j], t->step) + t->shift * t->step[j];
    fs_add_slopes(t, FS_STEADY_COST, 1.0, gradient);
}

/* The best step with the rows of the basis on their bounds, and their multipliers in `aim`. Returns
 * 0 if the Hessian is not positive along them. */
static FS_COMPACT int fs_step_along_held(fs_targeting *t) {
    fs_basis *basis = &t->basis;
    const int held = basis->count, free = FS_NV - held;
    fs_real(*Z)[FS_NV] = basis->Q + held, (*reduced)[FS_NV] = t->scratch[1];
    fs_real gradient[FS_NV], move[FS_NV];
    memset(t->step, 0, sizeof t->step);
    for (int k = 0; k < held; k++) {
        const int row = basis->label[k];
        const fs_real gap = (t->side[row] > 0 ? t->upper : t->lower)[row] - fs_row_after(t, row);
        fs_add(FS_NV, gap / basis->R[k][k], basis->Q[k], t->step);
    }
    fs_slope_after(t, gradient);
    fs_product(free, FS_NV, Z, 0, t->H, t->scratch[0]);
    for (int i = 0; i < free; i++) {
        move[i] = -fs_dot(FS_NV, Z[i], gradient);
        for (int j = 0; j <= i; j++)
            reduced[i][j] = fs_dot(FS_NV, t->scratch[0][i], Z[j]) + (i == j) * t->shift;
    }
    if (!fs_cholesky(free, reduced))
        return 0;
    fs_cholesky_solve(free, reduced, move);
    for (int i = 0; i < free; i++)
        fs_add(FS_NV, move[i], Z[i], t->step);
    fs_slope_after(t, gradient);
    memset(t->aim, 0, sizeof t->aim);
    fs_basis_cancel(basis, gradient, t->aim);
    return 1;
}

/* Moves `dual` along `aim`, up to this length or until a multiplier would change its sign. That row
 * is released. Returns whether there was one. */
static FS_COMPACT int fs_release_first(fs_targeting *t, fs_real length) {
    int first = -1;
    for (int row = FS_STEADY_EQUATIONS; row < FS_STEADY_COST; row++)
        if (t->side[row] * t->aim[row] < -FS_EITHER(1e-14, 1e-7) && t->lower[row] < t->upper[row] &&
            -t->dual[row] / t->aim[row] < length) {
            length = fs_max(-t->dual[row] / t->aim[row], 0.0);
            first = row;
        }
    if (isfinite(length))
        fs_add(FS_STEADY_COST, length, t->aim, t->dual);
    if (first >= 0)
        t->dual[first] = t->side[first] = 0;
    return first >= 0;
}

/* Holds the limit that the step violates most, and returns it; -1 if there is none. */
static FS_COMPACT int fs_hold_worst(fs_targeting *t) {
    int worst = -1;
    fs_real most = FS_STEADY_RESOLUTION;
    for (int row = FS_STEADY_EQUATIONS; row < FS_STEADY_COST; row++) {
        const fs_real value = fs_row_after(t, row);
        const fs_real outside = fs_max(value - t->upper[row], t->lower[row] - value);
        if (!t->side[row] && outside > most) {
            most = outside;
            worst = row;
        }
    }
    if (worst >= 0)
        t->side[worst] = fs_row_after(t, worst) > t->upper[worst] ? 1 : -1;
    return worst;
}

FS_INTERNAL FS_COMPACT int fs_solve_steady_qp(fs_targeting *t, fs_real shift) {
    fs_span_equations(t, 0, FS_STEADY_EQUATIONS);
    const int equations = t->basis.count;
    int joining = -1;
    t->shift = shift;
    for (int row = 0; row < FS_STEADY_COST; row++)
        t->dual[row] = t->side[row] * t->y[row] > 0.0 ? t->y[row] : 0.0;
    for (int exchange = 0; exchange < FS_STEADY_EXCHANGES; exchange++) {
        t->basis.count = equations;
        for (int row = FS_STEADY_EQUATIONS; row < FS_STEADY_COST; row++)
            if (t->side[row] && row != joining && !fs_span_row(t, row))
                t->dual[row] = t->side[row] = 0;
        if (joining >= 0 && t->side[joining] && !fs_span_row(t, joining)) {
            /* At a vertex, it can only take another's place. */
            fs_real gradient[FS_NV] = {0.0};
            memset(t->aim, 0, sizeof t->aim);
            fs_add_slopes(t, joining, t->aim[joining] = t->side[joining], gradient);
            fs_basis_cancel(&t->basis, gradient, t->aim);
            if (!fs_release_first(t, INFINITY))
                return 0;
        } else if (!fs_step_along_held(t)) {
            t->shift = fs_max(10.0 * t->shift,
                              FS_EITHER(1e-8, 1e-6) * fs_norm(FS_NV * FS_NV, (fs_real *)t->H));
        } else {
            fs_add(FS_STEADY_COST, -1.0, t->dual, t->aim);
            if (!fs_release_first(t, 1.0) && (joining = fs_hold_worst(t)) < 0)
                return fs_all_finite(FS_NV, t->step);
        }
    }
    return 0;
}
