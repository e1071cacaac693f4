/* The model at a steady state: Gershgorin's weights, the multipliers, and the LQR's data. */
#include "target.h"

#define FS_LEAST_WEIGHT 1e-4 /* of a direction in which the cost is flat, beside its variables' */
#define FS_PRESSES FS_EITHER(1e-6, 1e-5) /* a smaller multiplier does not hold an input */

/* Evaluates this cost and the limits under the target's multipliers, and gives their gradient. */
static FS_COMPACT int fs_price_stage(fs_workspace *w, fs_targeting *t, const fs_target *target,
                                     int cost, fs_real *gradient) {
    memset(t->y, 0, sizeof t->y);
    memcpy(t->y + FS_STAGE_LIMITS, target->mu, FS_LIMITS * sizeof(fs_real));
    t->y[cost] = 1.0;
    const int finite = fs_evaluate_steady(w, t, target->v, FS_STEADY_ROWS);
    memset(gradient, 0, FS_NV * sizeof(fs_real));
    for (int row = FS_STAGE_LIMITS; row <= cost; row++)
        fs_add_slopes(t, row, t->y[row], gradient);
    return finite;
}

#if FS_NWEIGHTS || !FS_GIVEN_WEIGHTS
/* Adds to H the equations that follow this cost, with the multipliers that cancel its gradient. */
static FS_COMPACT int fs_add_equations(fs_workspace *w, fs_targeting *t, const fs_target *target,
                                       int cost, int end, const fs_real *gradient) {
    fs_span_equations(t, cost + 1, end);
    fs_basis_cancel(&t->basis, gradient, t->y);
    return fs_evaluate_steady(w, t, target->v, FS_STEADY_ROWS);
}
#endif

#if FS_NWEIGHTS
/* The least diagonal that puts every disc right of the margin, in the user's units. */
static FS_COMPACT int fs_find_weights(fs_workspace *w, fs_targeting *t, const fs_target *target) {
    fs_real gradient[FS_NV], *weight = t->theta + FS_NP + 1 + FS_NUNCERTAIN + FS_NTARGET;
    if (!fs_price_stage(w, t, target, FS_BARE_COST, gradient) ||
        !fs_add_equations(w, t, target, FS_BARE_COST, FS_STEADY_ROWS, gradient))
        return 0;
    for (int i = 0; i < FS_NWEIGHTS; i++) {
        fs_real lack = 0.0;
        for (int j = 0; j < FS_NWEIGHTS; j++)
            lack += (i == j ? -t->H[i][j] : fabs(t->H[i][j])) / fs_scale[j];
        weight[i] = fs_max(lack * FS_COST_SCALE / fs_scale[i] + FS_MARGIN, 0.0);
    }
    return 1;
}
#endif

/* Integrates at the point that the rows were last evaluated at. */
static FS_COMPACT void fs_integrate_target(fs_integrator *in, const fs_real *lambda,
                                           fs_order order) {
    for (int j = 0; j < FS_NX; j++)
        in->lambda[j] = fs_splat(lambda[j]);
    fs_integrate(in, 1.0, order);
}

/* The multipliers of one sample's dynamics, and its Jacobian in the variables of the law. */
static FS_COMPACT void fs_find_multipliers(fs_workspace *w, fs_targeting *t, fs_target *target,
                                           const fs_real *stage_gradient, fs_linear *linear) {
    fs_integrator *in = &w->model.integrator;
    fs_real gradient[FS_NV], (*J)[FS_NV] = t->scratch[0];
    memset(target->lambda, 0, sizeof target->lambda);
    fs_integrate_target(in, target->lambda, FS_JACOBIAN);
    for (int j = 0; j < FS_NV; j++)
        gradient[j] =
            stage_gradient[j] + (FS_INTEGRAL && j < FS_NS ? FS_LANE(in->gradient[j], 0) : 0);
    memset(J, 0, sizeof(fs_matrix));
    for (int i = 0; i < FS_NY; i++)
        for (int j = 0; j < FS_NS; j++)
            J[i][j] = FS_LANE(in->J[i][j], 0);
    for (int i = 0; i < FS_NPREV; i++)
        J[FS_NY + i][fs_remembered[i]] = 1.0;
    for (int i = 0; i < FS_SEEN; i++)
        for (int j = 0; j < FS_LAW; j++)
            linear->J[i][j] = J[fs_seen[i]][fs_law_variable(j)];
    fs_basis_clear(&t->basis);
    for (int i = 0; i < FS_NX; i++) {
        J[i][FS_NU + i] -= 1.0;
        if (!fs_ignored[i])
            fs_basis_add(&t->basis, J[i], i);
    }
    fs_basis_cancel(&t->basis, gradient, target->lambda);
}

/* A leaf keeps its own state limits, so their multipliers leave the linear term. */
static FS_COMPACT void fs_find_linear_term(const fs_targeting *t, fs_target *target) {
    fs_real own[FS_NV] = {0.0};
    for (int row = 0; row < FS_LIMITS; row++)
        fs_add_slopes(t, FS_STAGE_LIMITS + row, fs_row_on_input[row] ? 0.0 : target->mu[row], own);
    for (int j = 0; j < FS_NX; j++)
        target->cost.gradient[j] =
            FS_LINEAR_TERM ? target->lambda[j] - own[FS_NU + j] : fs_given_term[j];
}

FS_INTERNAL FS_COMPACT int fs_linearise_target(fs_workspace *w, fs_targeting *t, fs_target *target,
                                               fs_linear *linear) {
    fs_real gradient[FS_NV];
    memcpy(t->theta + FS_NP + 1 + FS_NUNCERTAIN, target->v, FS_NTARGET * sizeof(fs_real));
#if FS_NWEIGHTS
    if (!fs_find_weights(w, t, target))
        return 0;
#endif
    memcpy(target->theta, t->theta, sizeof t->theta);
    if (!fs_price_stage(w, t, target, FS_STAGE_COST, gradient))
        return 0;
    fs_find_multipliers(w, t, target, gradient, linear);
    fs_find_linear_term(t, target);
#if FS_GIVEN_WEIGHTS
    for (int i = 0; i < FS_LAW; i++)
        memcpy(linear->weights[i], fs_given_weights + i * FS_LAW, FS_LAW * sizeof(fs_real));
#else
    if (FS_INTEGRAL) {
        fs_integrate_target(&w->model.integrator, target->lambda, FS_HESSIAN);
        for (int i = 0; i < FS_NS; i++)
            for (int j = 0; j <= i; j++)
                fs_set_pair(&t->H[i][j], &t->H[j][i],
                            t->H[i][j] + FS_LANE(w->model.integrator.H[i][j], 0));
    } else if (!fs_add_equations(w, t, target, FS_STAGE_COST, FS_BARE_COST, gradient)) {
        return 0;
    }
    for (int i = 0; i < FS_LAW; i++)
        for (int j = 0; j < FS_LAW; j++)
            linear->weights[i][j] = t->H[fs_law_variable(i)][fs_law_variable(j)] / 2.0;
#endif
    for (int j = 0; j < FS_NU; j++)
        linear->held[j] = FS_HOLDS_INPUTS && fabs(target->mu[j]) > FS_PRESSES;
    return fs_all_finite(FS_NX, target->lambda) &&
           fs_all_finite(FS_SEEN * FS_NV, (fs_real *)linear->J);
}

/* As weights_from_curvature in gen/offline/lqr.py. */
FS_INTERNAL FS_COMPACT void fs_make_definite(fs_targeting *t, fs_linear *linear) {
    fs_real(*W)[FS_NV] = linear->weights, (*M)[FS_NV] = t->scratch[0], (*V)[FS_NV] = t->scratch[1];
    fs_real unit[FS_LAW], most = 0.0, least = INFINITY;
    for (int i = 0; i < FS_LAW; i++)
        most = fs_max(most, fabs(W[i][i]));
    for (int i = 0; i < FS_LAW; i++) {
        const int real =
            fabs(W[i][i]) >
            (fs_priced[fs_law_variable(i)] ? FS_EITHER(1e-14, 1e-9) : FS_EITHER(1e-8, 1e-6)) * most;
        unit[i] = real ? fabs(W[i][i]) : 0.0;
        least = real ? fs_min(least, unit[i]) : least;
    }
    const fs_real small = most > 0.0 ? fs_min(1e-4 * most, 0.1 * least) : 1e-4;
    for (int i = 0; i < FS_LAW; i++)
        unit[i] =
            sqrt(unit[i] > 0.0 ? unit[i] : fs_max(fs_norm(FS_LAW, W[i]), small / FS_LEAST_WEIGHT));
    for (int i = 0; i < FS_LAW; i++)
        for (int j = 0; j < FS_LAW; j++) {
            M[i][j] = W[i][j] / (unit[i] * unit[j]);
            V[i][j] = M[i][j] - (i == j) * FS_EITHER(1e-8, 1e-6);
        }
    if (fs_cholesky(FS_LAW, V))
        return;
    fs_diagonalise(FS_LAW, M, V);
    for (int k = 0; k < FS_LAW; k++)
        for (int j = 0; j < FS_LAW; j++)
            V[k][j] *= unit[j] * sqrt(fs_max(fabs(M[k][k]), FS_LEAST_WEIGHT));
    fs_product(FS_LAW, FS_LAW, V, 1, V, W);
}
