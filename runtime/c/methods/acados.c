/* acados's SQP takes full steps with the exact Hessian, and calls our integrator for the dynamics.
 *
 * Its answer is not taken on trust. solve/ starts our SQP from it, which checks the KKT conditions
 * and the curvature and leaves the factors that the horizon update needs. If acados fails, our SQP
 * starts from the same point as acados did, and the result says so. */
#include "methods.h"

#include <blasfeo_d_aux.h>

#define FS_ACADOS_ITERATIONS 50 /* fewer than acados is generated for */
#define FS_ACADOS_SLACK 10.0    /* on the tolerance; the check takes the last step far sooner */

/* ---- The dynamics, as acados's generic external functions ---- */

static double *fs_acados_vector(void *argument) {
    const struct blasfeo_dvec_args *vector = argument;
    return vector->x->pa + vector->xi;
}

/* Integrates from this stage of acados's iterate, and from the next ones in the other lanes. */
static void fs_acados_integrate(fs_acados *acados, int first, fs_order order) {
    fs_workspace *w = acados->work;
    const ocp_nlp_out *iterate = acados->iterate;
    fs_integrator *in = &w->model.integrator;
    for (int l = 0; l < FS_LANES; l++) {
        const int stage = first + l < w->ocp->tree.horizon ? first + l : first;
        fs_gather(w, l, iterate->ux[stage].pa, stage, FS_NOMINAL);
        for (int j = 0; j < FS_NX; j++)
            FS_LANE(in->lambda[j], l) = order > FS_JACOBIAN ? iterate->pi[stage].pa[j] : 0.0;
    }
#if FS_INTEGRAL
    in->uncounted = 1; /* acados has the integral among its costs */
#endif
    fs_integrate(in, 1.0, order);
#if FS_INTEGRAL
    in->uncounted = 0;
#endif
}

/* With full steps, acados asks only about its iterate, and for one stage after another. */
static int fs_acados_dynamics(void **given, void **results, const double *p, fs_order order) {
    fs_acados *acados;
    memcpy(&acados, p, sizeof acados);
    fs_workspace *w = acados->work;
    const fs_integrator *in = &w->model.integrator;
    const struct blasfeo_dvec_args *state = given[0];
    const int stage = (int)(state->x - acados->iterate->ux), lane = stage % FS_LANES;
    const int exact = order == FS_HESSIAN && w->exact;
    if (lane == 0)
        fs_acados_integrate(acados, stage, exact || order == FS_VALUE ? order : FS_JACOBIAN);
    fs_read_next(in, lane, fs_acados_vector(results[0]));
    if (order >= FS_JACOBIAN) {
        const struct blasfeo_dmat_args *to = results[1];
        fs_read_jacobian(in, lane, w->qp.product);
        blasfeo_dgese(FS_NV, FS_NX, 0.0, to->A, to->ai, to->aj);
        blasfeo_pack_dmat(FS_NS, FS_NX, w->qp.product[0], FS_NS, to->A, to->ai, to->aj);
    }
    if (order == FS_HESSIAN) {
        const struct blasfeo_dmat_args *to = results[2];
        blasfeo_dgese(FS_NV, FS_NV, 0.0, to->A, to->ai, to->aj);
        for (int j = 0; exact && j < FS_NS; j++)
            for (int k = 0; k <= j; k++)
                BLASFEO_DMATEL(to->A, to->ai + j, to->aj + k) =
                    BLASFEO_DMATEL(to->A, to->ai + k, to->aj + j) = FS_LANE(in->H[j][k], lane);
    }
    return 0;
}

int FS_NLP(next)(void **given, void **results, void *p) {
    return fs_acados_dynamics(given, results, p, FS_VALUE);
}

int FS_NLP(next_jacobian)(void **given, void **results, void *p) {
    return fs_acados_dynamics(given, results, p, FS_JACOBIAN);
}

int FS_NLP(next_hessian)(void **given, void **results, void *p) {
    return fs_acados_dynamics(given, results, p, FS_HESSIAN);
}

/* ---- Stopping ---- */

/* Written directly, since the setter would also pass them on to the QP. */
static void fs_acados_tolerance(const fs_acados_instance *instance, double tolerance) {
    ocp_nlp_sqp_opts *options = instance->capsule->nlp_opts;
    options->tol_stat = options->tol_eq = options->tol_ineq = options->tol_comp = tolerance;
}

/* acados prints when a QP fails or its iterations run out, and has no deadline. So it is never
 * told of these: its tolerance is made infinite instead, and it returns at its next test. */
static int fs_acados_qp(void *config, ocp_qp_xcond_solver_dims *dims, ocp_qp_in *qp,
                        ocp_qp_out *out, void *options, void *memory, void *work) {
    const fs_acados_instance *instance = config;
    fs_acados *acados = instance->owner;
    fs_workspace *w = acados->work;
    const double started = fs_now(w);
    const int status = instance->original->evaluate(config, dims, qp, out, options, memory, work);
    w->result.qp_seconds += fs_now(w) - started;
    w->result.iterations++;
    if (acados->halted) /* an infinite residual passed even that tolerance; NaN does end it */
        out->ux[0].pa[0] = NAN;
    acados->failed |=
        (status != ACADOS_SUCCESS && status != ACADOS_MAXITER) || --acados->iterations_left == 0;
    acados->halted = acados->failed || fs_budget_spent(w);
    if (acados->halted)
        fs_acados_tolerance(instance, INFINITY);
    return ACADOS_SUCCESS;
}

/* ---- Instances ---- */

FS_INTERNAL int fs_acados_create(fs_workspace *w, fs_acados *acados) {
    double steps[FS_MAX_HORIZON];
    acados->work = w;
    for (int k = 0; k < FS_MAX_HORIZON; k++)
        steps[k] = 1.0; /* acados multiplies each stage's cost by its step */
    for (int k = 0; k < FS_HORIZONS; k++) {
        fs_acados_instance *instance = &acados->instance[k];
        FS_NLP(solver_capsule) *capsule = FS_NLP(create_capsule)();
        if (!capsule || FS_NLP(create_with_discretization)(capsule, fs_bank[k].horizon, steps)) {
            FS_NLP(free_capsule)(capsule);
            fs_acados_destroy(acados);
            return 0;
        }
        instance->capsule = capsule;
        instance->owner = acados;
        instance->original = capsule->nlp_config->qp_solver;
        instance->hooked = *instance->original;
        instance->hooked.evaluate = fs_acados_qp;
        capsule->nlp_config->qp_solver = &instance->hooked;
    }
    return 1;
}

FS_INTERNAL void fs_acados_destroy(fs_acados *acados) {
    for (int k = 0; k < FS_HORIZONS && acados->instance[k].capsule; k++) {
        fs_acados_instance *instance = &acados->instance[k];
        instance->capsule->nlp_config->qp_solver = instance->original;
        FS_NLP(free)(instance->capsule);
        FS_NLP(free_capsule)(instance->capsule);
        instance->capsule = NULL;
    }
}

/* ---- Data in and out ---- */

/* Our row behind each of a stage's constraints, in acados's order; -1 fixes a root state. The
 * rows between the nodes are left to the SQP that follows. */
static int fs_acados_rows(const fs_workspace *w, int stage, int *rows) {
    const int leaf = stage == w->ocp->tree.horizon;
    int count = 0;
    for (int row = leaf ? FS_NU : 0; row < FS_NROW - (leaf ? 0 : FS_REGION); row++) {
        for (int j = 0; stage == 0 && row == FS_NU && j < FS_NX; j++)
            rows[count++] = -1;
        if ((stage > 0 || row < FS_NU || row >= FS_NB) && !fs_is_between(row))
            rows[count++] = row;
    }
    while (stage == 0 && count < FS_NU + FS_NX) /* there is no row after the inputs' */
        rows[count++] = -1;
    return count;
}

static void fs_acados_load_parameters(fs_acados *acados, FS_NLP(solver_capsule) * capsule,
                                      int stage) {
    const fs_workspace *w = acados->work;
    const fs_target *target = &w->ocp->target[FS_NOMINAL];
    double *p = acados->parameters;
    memcpy(p++, &acados, sizeof acados);
    memcpy(p, target->theta, sizeof target->theta);
    memcpy(p, w->ocp->parameters[stage], FS_NP * sizeof(double));
    p[FS_NP] = stage;
    if (FS_GRID)
        p[FS_NTHETA - 1] = FS_LENGTH(stage);
    p = (double *)memcpy(p + FS_NTHETA, target->v + FS_NU, FS_NX * sizeof(double)) + FS_NX;
#if FS_TERMINAL_COST
    p = (double *)memcpy(p, target->cost.gradient, sizeof target->cost.gradient) + FS_NX;
    p = (double *)memcpy(p, target->cost.P, sizeof target->cost.P) + FS_NX * FS_NX;
#endif
#if FS_REGION
    ((double *)memcpy(p, target->shape, sizeof target->shape))[FS_NX * FS_NX] =
        w->ocp->region_scale;
#endif
    FS_NLP(update_params)(capsule, stage, acados->parameters, FS_ACADOS_PARAMETERS);
}

/* This version has no way to leave a bound out, so a missing one is a distant one. */
static void fs_acados_load_stage(fs_acados *acados, FS_NLP(solver_capsule) * c, int stage) {
    const fs_workspace *w = acados->work;
    const fs_point *point = &w->now->point[stage];
    const int nu = stage < w->ocp->tree.horizon ? FS_NU : 0;
    const int on_x = stage ? FS_NB - FS_NU : FS_NX;
    double lower[FS_NROW + FS_NX], upper[FS_NROW + FS_NX], weight[FS_NROW + FS_NX],
        bend[FS_NROW + FS_NX];
    int rows[FS_NROW + FS_NX], slacks = 0;
    const int count = fs_acados_rows(w, stage, rows);
    double *multipliers = c->nlp_out->lam[stage].pa, *variables = c->nlp_out->ux[stage].pa;

    for (int k = 0; k < count; k++) {
        const int row = rows[k], applies = row >= 0 && fs_row_applies(w->ocp, stage, row);
        const double low = applies ? w->ocp->lower[row] : -INFINITY,
                     high = applies ? w->ocp->upper[row] : INFINITY;
        lower[k] = row < 0 ? point->v[k] : fs_max(low, fs_min(high, 0.0) - FS_DISTANT);
        upper[k] = row < 0 ? point->v[k] : fs_min(high, fs_max(low, 0.0) + FS_DISTANT);
        multipliers[k] = applies ? fs_max(-point->mu[row], 0.0) : 0.0;
        multipliers[count + k] = applies ? fs_max(point->mu[row], 0.0) : 0.0;
        if (row >= 0 && w->ocp->soft[row] > 0.0) {
            bend[slacks] = FS_BEND(&w->qp, stage, row);
            weight[slacks++] = w->ocp->soft[row] * fs_row_samples(&w->qp, stage, row);
        }
    }
    memcpy(variables, point->v + FS_NU - nu, (size_t)(nu + FS_NX) * sizeof(double));
    for (int k = 0; k < 2 * slacks; k++)
        variables[nu + FS_NX + k] = multipliers[2 * count + k] = 0.0;
    if (stage > 0)
        memcpy(c->nlp_out->pi[stage - 1].pa, point->lambda, sizeof point->lambda);

    const char *const fields[] = {"lbu", "ubu", "lbx", "ubx", "lh", "uh"};
    const int starts[] = {0, nu, nu + on_x, count};
    for (int k = 0; k < 6; k++)
        if (starts[k / 2 + 1] > starts[k / 2])
            ocp_nlp_constraints_model_set(c->nlp_config, c->nlp_dims, c->nlp_in, stage, fields[k],
                                          (k % 2 ? upper : lower) + starts[k / 2]);
    const char *const prices[] = {"zl", "zu", "Zl", "Zu"};
    for (int k = 0; slacks && k < (FS_QUADRATIC ? 4 : 2); k++)
        ocp_nlp_cost_model_set(c->nlp_config, c->nlp_dims, c->nlp_in, stage, prices[k],
                               k < 2 ? weight : bend);
    fs_acados_load_parameters(acados, c, stage);
}

/* An interior point leaves a trace of a multiplier on every row; those are dropped. */
static int fs_acados_read_stage(fs_workspace *w, const FS_NLP(solver_capsule) * c, int stage) {
    fs_point *point = &w->trial->point[stage];
    const int nu = stage < w->ocp->tree.horizon ? FS_NU : 0;
    const double *multipliers = c->nlp_out->lam[stage].pa, *slacks = c->nlp_out->t[stage].pa;
    int rows[FS_NROW + FS_NX];
    const int count = fs_acados_rows(w, stage, rows);
    *point = w->now->point[stage];
    memcpy(point->v + FS_NU - nu, c->nlp_out->ux[stage].pa,
           (size_t)(nu + (stage ? FS_NX : 0)) * sizeof(double));
    if (stage > 0)
        memcpy(point->lambda, c->nlp_out->pi[stage - 1].pa, sizeof point->lambda);
    for (int k = 0; k < count; k++) {
        const double mu = multipliers[count + k] - multipliers[k];
        if (rows[k] >= 0)
            point->mu[rows[k]] = fabs(mu) > slacks[mu > 0.0 ? count + k : k] ? mu : 0.0;
    }
    const int finite = fs_all_finite(FS_NV, point->v) && fs_all_finite(FS_NX, point->lambda);
    for (int j = 0; j < FS_NU; j++)
        point->v[j] = fs_clamp(point->v[j], w->ocp->lower[j], w->ocp->upper[j]);
    return finite && fs_all_finite(FS_NROW, point->mu);
}

/* Returns 1 if acados converged or spent the budget, with its iterate in `trial`. */
static int fs_acados_iterate(fs_workspace *w, fs_acados *acados) {
    const fs_acados_instance *instance = acados->instance;
    for (int k = 0; fs_bank[k].horizon != w->ocp->tree.horizon; k++)
        instance++;
    for (int stage = 0; stage <= w->ocp->tree.horizon; stage++)
        fs_acados_load_stage(acados, instance->capsule, stage);
    acados->iterate = instance->capsule->nlp_out;
    acados->iterations_left = FS_ACADOS_ITERATIONS;
    acados->halted = acados->failed = 0;
    fs_acados_tolerance(instance, FS_ACADOS_SLACK * w->settings->tolerance);
    int good = FS_NLP(solve)(instance->capsule) == ACADOS_SUCCESS && !acados->failed;
    for (int stage = 0; good && stage <= w->ocp->tree.horizon; stage++)
        good = fs_acados_read_stage(w, instance->capsule, stage);
    if (!good)
        ocp_nlp_solver_reset_qp_memory(instance->capsule->nlp_solver, instance->capsule->nlp_in,
                                       instance->capsule->nlp_out);
    return good;
}

FS_INTERNAL fs_exit fs_acados_solve(fs_workspace *w, fs_acados *acados) {
    if (!fs_acados_iterate(w, acados))
        return FS_NO_PROGRESS;
    fs_swap_iterates(w);
    fs_invalidate(w);
    return FS_NEAR_SOLUTION;
}
