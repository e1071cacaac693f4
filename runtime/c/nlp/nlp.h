/* The state of one controller, and what the parts of the runtime offer each other.
 *
 * Everything in here is scaled: see fs_offset, fs_scale, fs_row_scale and FS_COST_SCALE. */
#ifndef FS_SOLVER_H
#define FS_SOLVER_H

#include "../model/integrator.h"
#include "../qp/qp.h"

typedef FS_PUBLIC(status) fs_status;
typedef FS_PUBLIC(error) fs_error;
typedef FS_PUBLIC(solver) fs_solver;

#define FS_MAX_DELAY 8
#define FS_RESOLUTION 1e-10 /* a smaller violation of a row does not count */
#define FS_SINGULAR 1e-6    /* a Hessian that needs no more shift than this is not indefinite */

/* One realisation's terminal ingredients: the cost gradient'dx + dx'P dx, the law u - K dx, and
 * the region dx'shape dx <= 1. */
typedef struct {
    int exists, has_law, has_region;
    double v[FS_NV], lambda[FS_NX], mu[FS_NROW];
    double gradient[FS_NX], P[FS_NX][FS_NX], K[FS_NU][FS_NX], shape[FS_NX][FS_NX];
    double theta[FS_NTHETA]; /* the realisation's part of the model's theta, which is its end */
} fs_target;

/* A node of the iterate. lambda belongs to the edge that leads here. */
typedef struct {
    double v[FS_NV], lambda[FS_NX], mu[FS_NROW];
} fs_point;

/* The model at a node of the iterate. */
typedef struct {
    double next[FS_NX];         /* the state that the dynamics give from the parent */
    double cost;                /* expected over the edges from here, or terminal */
    double row[FS_SOME(FS_NC)]; /* the rows that are not bounds */
    double gradient[FS_NV];     /* of cost + the children's lambda'next + mu'row */
    double defect, violation;   /* 1-norms, of the dynamics and of the hard rows */
} fs_values;

typedef struct {
    fs_point point[FS_MAX_NODES];
    fs_values values[FS_MAX_NODES];
    /* Set by fs_measure. Sums are weighted by probability. */
    double cost;          /* with the soft rows' penalties */
    double violation;     /* of the hard rows, summed */
    double worst, defect; /* the largest violation of a hard row, and of the dynamics */
    double error;         /* the largest KKT residual */
} fs_iterate;

/* What the QP's solution promises. */
typedef struct {
    double size;      /* of the step, in the infinity norm */
    double slope;     /* the first-order change of the cost, soft rows included */
    double violation; /* of the linearised hard rows, summed */
} fs_forecast;

/* Inputs and results of the model functions, for FS_LANES nodes. */
typedef struct {
    fs_integrator integrator;
    fs_lane mu[FS_SOME(FS_NG)];
    fs_lane value[FS_SOME(FS_NG)], slope[FS_MOST_SLOPES], curvature[FS_SOME(FS_MOST_CURVATURES)];
} fs_work;

#if FS_ACADOS
#include "acados.h"
#endif

struct FS_PUBLIC(solver) {
    fs_work work;
    fs_tree tree;
    fs_qp qp;
    fs_iterate iterates[2], *now, *trial;
    double drift[FS_MAX_NODES];   /* how far a node has moved since its matrices were computed */
    double penalty[FS_MAX_NODES]; /* of its infeasibility, in the merit function */
    double elastic;               /* the weight of the hard rows in the QP */

    /* The problem's data. */
    FS_PUBLIC(settings) settings;
    double parameters[FS_MAX_HORIZON + 1][FS_SOME(FS_NP)];
    int last_change; /* the last stage whose parameters differ from those before it */
    double lower[FS_NROW], upper[FS_NROW], soft[FS_NROW]; /* soft is 0 for a hard row */
    double limit[FS_NB + FS_NG][2];                       /* as given, unscaled */
    double region_scale; /* the region row is region_scale * sqrt(dx'shape dx) */
    fs_target target[FS_NR];
    FS_PUBLIC(clock) clock;
    void *clock_context;

    /* What one sample leaves for the next. */
    const fs_entry *bank; /* of the selected tree */
    int fixed_horizon;    /* 0 if it adapts */
    int next_horizon;     /* 0 while it is still to be worked out from the plan */
    int warm;             /* `now` is a usable start */
    int prepared;         /* `now` is solved for the predicted state */
    int converged;        /* `now` is a solution, and the last solve ended so */
    int has_root;
    double root[FS_NX];                      /* of the last sample */
    double applied[FS_MAX_DELAY + 1][FS_NU]; /* the latest input first, unscaled */
    double plan[FS_MAX_NODES][FS_NV];        /* the last good one */
    int plan_horizon, plan_age;              /* horizon 0: there is none */

    /* The running call. */
    FS_PUBLIC(result) result;
    double started;
#if FS_ACADOS
    fs_acados acados;
#endif
};

FS_INLINE double fs_now(const fs_solver *s) {
    return s->clock ? s->clock(s->clock_context) : 0.0;
}

FS_INLINE void fs_scale_input(const double *u, double *v) {
    for (int j = 0; j < FS_NU; j++)
        v[j] = (u[j] - fs_offset[j]) / fs_scale[j];
}

/* Whether a row holds at a node. */
FS_INLINE int fs_row_applies(const fs_solver *s, int i, int row) {
    const fs_node *node = &s->tree.node[i];
    if (FS_REGION && row == FS_REGION_ROW)
        return i >= s->tree.inner;
    if (!fs_row_on_input[row])
        return i > 0;
    return i < s->tree.inner && (FS_NR == 1 || fs_row_realisation[row] < 0 || node->children > 1 ||
                                 fs_row_realisation[row] == node->realisation);
}

FS_INLINE double fs_row_value(const fs_iterate *it, int i, int row) {
    return FS_NC == 0 || row < FS_NB ? it->point[i].v[fs_bounded[row]]
                                     : it->values[i].row[row - FS_NB];
}

FS_INLINE void fs_swap_iterates(fs_solver *s) {
    fs_iterate *now = s->trial;
    s->trial = s->now;
    s->now = now;
}

/* ---- evaluate.c: the model on the tree ---- */

/* Computes the values of the nodes in [first, end), to FS_VALUE or FS_GRADIENT. */
FS_INTERNAL void fs_evaluate(fs_solver *s, fs_iterate *it, int first, int end, fs_order order);

/* Computes values and QP matrices where `now` has drifted further than this. Returns whether
 * there was such a node. */
FS_INTERNAL int fs_refresh(fs_solver *s, double drift);

/* Computes the values of `trial`, and moves the matrices there that have drifted further than this.
 */
FS_INTERNAL void fs_evaluate_ahead(fs_solver *s, double drift);

/* Marks all values and matrices as unknown. */
FS_INTERNAL void fs_invalidate(fs_solver *s);

/* Advances the state in v by this share of a sample under the input in v, nominally. */
FS_INTERNAL void fs_advance(fs_solver *s, double *v, double share);

/* dx'shape dx: at most 1 inside the region. */
FS_INTERNAL double fs_region_form(const fs_target *target, const double *x);

/* ---- subproblem.c: between the NLP and its QP ---- */

FS_INTERNAL void fs_measure(const fs_solver *s, fs_iterate *it);

/* Sets the weight of the hard rows, and with it the stiffness of held ones. */
FS_INTERNAL void fs_set_elastic(fs_solver *s, double weight);

/* Takes the QP's first guess from the multipliers of `now`. */
FS_INTERNAL void fs_guess_sides(fs_solver *s);

/* Loads the QP's vectors at `now`, with a root step of zero. */
FS_INTERNAL void fs_load_qp(fs_solver *s);

/* The same as if `now` were an exact solution, which leaves a pure sensitivity problem. */
FS_INTERNAL void fs_load_predictor(fs_solver *s);

/* Moves the QP's constraints by the nonlinearity that `trial` has shown. */
FS_INTERNAL void fs_load_correction(fs_solver *s);

/* Measures `now`, with matrices that have drifted no further than this, and factorises its QP with
 * the guessed sides. Returns 0 if that is not possible. */
FS_INTERNAL int fs_factor_iterate(fs_solver *s, double drift);

FS_INTERNAL fs_forecast fs_make_forecast(const fs_solver *s);

/* The second-order term of the QP's cost. */
FS_INTERNAL double fs_step_curvature(const fs_solver *s);

/* Sets the point of `trial` to `now` plus this much of the QP's step. */
FS_INTERNAL void fs_take_step(fs_solver *s, double length);

/* Adds the move from `now` to `trial` to each node's drift. */
FS_INTERNAL void fs_add_drift(fs_solver *s);

/* ---- stopping.c ---- */

/* Whether `now` is a KKT point, given the step that its QP asks for. */
FS_INTERNAL int fs_converged(const fs_solver *s, const fs_forecast *forecast);

/* Doubtful: positive only while rows are held that have no multiplier to hold them. */
typedef enum { FS_MINIMUM, FS_DOUBTFUL, FS_SADDLE } fs_curvature;

/* What kind of point `now` is, once it has converged with the QP just solved. */
FS_INTERNAL fs_curvature fs_test_curvature(fs_solver *s);

/* Whether the step from `trial` to `now`, just accepted, meets a rule of the settings. */
FS_INTERNAL int fs_rule_met(const fs_solver *s);

FS_INTERNAL int fs_deadline_passed(const fs_solver *s);

/* Never before the first iteration. */
FS_INTERNAL int fs_budget_spent(const fs_solver *s);

/* Makes `now` the plan, and returns the status. */
FS_INTERNAL fs_status fs_offer(fs_solver *s, fs_status status);

/* Ends with the simulation in `trial` as the plan if it is feasible, and else with `now`. */
FS_INTERNAL fs_status fs_stop_early(fs_solver *s, int feasible);

/* ---- fault.c: what to tell the user about a failure ---- */

/* Returns 1, and notes where, if the model is not finite at `now`. */
FS_INTERNAL int fs_find_nan(fs_solver *s);

/* The status to report for a solve that ended with this one, with its cause noted. */
FS_INTERNAL fs_status fs_fail(fs_solver *s, fs_status status);

/* ---- line_search.c, sqp.c, rollout.c, feasible.c: the nonlinear solvers ----
 *
 * A solver starts from `now`. It returns with the plan to use in `trial`, if the status has one. */

/* Finds an acceptable `trial` along the QP's step. Returns the step length, or 0.
 *
 * With `ahead` above 0, it expects the full step to pass, and saves an evaluation by computing the
 * matrices beyond that drift in the same go. If it does not pass, the matrices are lost. */
FS_INTERNAL double fs_line_search(fs_solver *s, const fs_forecast *forecast, double best_error,
                                  double ahead);

FS_INTERNAL int fs_timed_qp(fs_solver *s, double least_shift, int convex);

/* Sets the weights and the QP's first guess for a solve from `now`. */
FS_INTERNAL void fs_sqp_begin(fs_solver *s);

/* With `until_feasible`, stops as soon as a simulation of the iterate keeps the hard rows. */
FS_INTERNAL fs_status fs_sqp_solve(fs_solver *s, int until_feasible);

typedef enum { FS_ALONG_STEP, FS_ALONG_ITERATE, FS_UNDER_LAW, FS_HOLDING } fs_guide;

/* Simulates the model into `trial`, with inputs within their bounds and under feedback. Returns
 * whether the hard rows are kept to this tolerance. */
FS_INTERNAL int fs_rollout(fs_solver *s, fs_guide guide, double tolerance);

/* u = the terminal law at the state in v, within the input bounds. */
FS_INTERNAL void fs_terminal_law(const fs_solver *s, int realisation, double *v);

FS_INTERNAL fs_status fs_feasible_solve(fs_solver *s);

/* ---- warm_start.c: each selects the entry and makes `now` a start for this root state ---- */

FS_INTERNAL void fs_start_warm(fs_solver *s, const fs_entry *entry, const double *root);
FS_INTERNAL void fs_start_at_target(fs_solver *s, const fs_entry *entry, const double *root);

/* Returns 0 if the simulation under the terminal law is not finite. */
FS_INTERNAL int fs_start_simulated(fs_solver *s, const fs_entry *entry, const double *root);

/* ---- horizon.c ---- */

/* The shortest entry with at least this horizon, or else the longest. */
FS_INTERNAL const fs_entry *fs_bank_entry(const fs_solver *s, int horizon);

/* Whether every leaf of the iterate lies in its region. */
FS_INTERNAL int fs_ends_in_region(const fs_solver *s, const fs_iterate *it);

/* Whether the iterate misses its regions so that it should be solved again at a longer horizon. */
FS_INTERNAL int fs_too_short(const fs_solver *s, const fs_iterate *it);

/* The horizon for the next sample, from the plan and the factors that were left with it. */
FS_INTERNAL int fs_next_horizon(fs_solver *s);

/* ---- path.c ---- */

/* Moves the solution in `now` to this root state, and leaves the plan in `trial`. Returns the steps
 * that it took, or 0 if the path was lost. */
FS_INTERNAL int fs_follow_path(fs_solver *s, const double *root);

/* ---- attempts.c ---- */

/* Solves one sample's problem, with longer horizons and other starts if need be. */
FS_INTERNAL fs_status fs_solve_sample(fs_solver *s, const double *root);

/* Whether a status comes with a plan whose first input is to be applied. */
FS_INLINE int fs_has_plan(fs_status status) {
    return status <= FS_NAMED(STOPPED_INFEASIBLE);
}

/* ---- limits.c ---- */

/* The unscaled input for the input part of v, within its bounds and its change limits. */
FS_INTERNAL void fs_limited_input(const fs_solver *s, const double *v, double *u);

/* The input when no plan could be made. `x` is the scaled state. */
FS_INTERNAL void fs_safe_input(const fs_solver *s, const double *x, double *u);

#endif
