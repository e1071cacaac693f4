/* One nonlinear programme on the tree, its solvers' workspace, and what they offer the layer above.
 *
 * Everything in here is scaled: see fs_offset, fs_scale, fs_row_scale and FS_COST_SCALE. */
#ifndef FS_NLP_H
#define FS_NLP_H

#include "../model/integrator.h"
#include "../qp/qp.h"
#include "interior_state.h"

typedef FS_PUBLIC(status) fs_status;
typedef FS_PUBLIC(error) fs_error;
typedef struct fs_nlp fs_nlp;

#define FS_RESOLUTION FS_EITHER(1e-10, 1e-6) /* a smaller violation of a row does not count */
#define FS_STRICT                                                                                  \
    FS_EITHER(1e-2,                                                                                \
              1e-1) /* of the tolerance: what a simulation may violate and count as feasible */
#define FS_REGION_EDGE                                                                             \
    (1.0 + FS_EITHER(2e-6, 2e-3)) /* half of that is the tolerance on the radius */
#define FS_VIOLATION_PRICE 10.0
#define FS_NEAR_SIMULATION 0.05
#define FS_MOST_ELASTIC 1e6 /* the highest weight of the hard rows in the SQP */

/* One realisation's terminal ingredients: the cost gradient'dx + dx'P dx, the law u - K dx, and
 * the region dx'shape dx <= 1. */
typedef struct {
    int exists, has_law, has_region;
    fs_real v[FS_NV], lambda[FS_NX], mu[FS_NROW];
    fs_real gradient[FS_NX], P[FS_NX][FS_NX], K[FS_NU][FS_NX], shape[FS_NX][FS_NX];
    fs_real theta[FS_NTHETA]; /* the realisation's part of the model's theta, which is its end */
#if FS_STANDS_IN
    struct {
        fs_real gradient[FS_NX], P[FS_NX][FS_NX];
    } stand_in; /* the terminal cost for a plan that stops short of the user's final cost */
#endif
} fs_target;

/* What takes the place of all terminal ingredients at a leaf that a longer plan goes on from: the
 * cost  value + (gradient + correction)'dx + dx'P dx / 2,  with dx measured from x. */
typedef struct {
    fs_real x[FS_NX], value, gradient[FS_NX], correction[FS_NX], P[FS_NX][FS_NX];
} fs_anchor;

/* A node of the iterate. lambda belongs to the edge that leads here. */
typedef struct {
    fs_real v[FS_NV], lambda[FS_NX], mu[FS_NROW];
} fs_point;

/* The model at a node of the iterate. */
typedef struct {
    fs_real next[FS_NX];         /* the state that the dynamics give from the parent */
    fs_real cost;                /* expected over the edges from here, or terminal */
    fs_real row[FS_SOME(FS_NC)]; /* the rows that are not bounds */
    fs_real gradient[FS_NV];     /* of cost + the children's lambda'next + mu'row */
    fs_real defect, violation;   /* 1-norms, of the dynamics and of the hard rows */
} fs_values;

typedef struct {
    fs_point point[FS_MAX_NODES];
    fs_values values[FS_MAX_NODES];
    /* Set by fs_measure. Sums are weighted by probability. */
    fs_real cost;          /* with the soft rows' penalties */
    fs_real violation;     /* of the hard rows, summed */
    fs_real worst, defect; /* the largest violation of a hard row, and of the dynamics */
    fs_real error;         /* the largest KKT residual */
} fs_iterate;

/* What the QP's solution promises. */
typedef struct {
    fs_real size;      /* of the step, in the infinity norm */
    fs_real slope;     /* the first-order change of the cost, soft rows included */
    fs_real violation; /* of the linearised hard rows, summed */
} fs_forecast;

/* The first three give up once the SQP does poorly, since the interior point stands behind it. */
typedef enum {
    FS_FINISHING,     /* from where the interior point has ended */
    FS_HASTY,         /* from a cold start */
    FS_BRISK,         /* from a warm one */
    FS_PATIENT,       /* goes on while it can, since the budget has no room for another solver */
    FS_UNTIL_FEASIBLE /* as patient, until a simulation near the iterate keeps the hard rows */
} fs_sqp_mode;

/* Inputs and results of the model functions, for FS_LANES nodes. */
typedef struct {
    fs_integrator integrator;
    fs_lane mu[FS_SOME(FS_NG)];
    fs_lane value[FS_SOME(FS_NG)], slope[FS_MOST_SLOPES], curvature[FS_SOME(FS_MOST_CURVATURES)];
#if FS_DESIGNS
    fs_lane steady[2 * FS_STEADY_ROWS + FS_STEADY_SLOPES + FS_STEADY_CURVATURES];
#endif
#if FS_GROUPS > 1
    fs_integrator others[FS_GROUPS - 1];
#endif
} fs_work;

#if FS_ACADOS
#include "acados.h"
#endif

/* The best plan seen for the present problem: the cheapest that keeps the hard rows, or while
 * there is none, the one that violates them least. It always obeys the model. */
typedef struct {
    enum { FS_NO_PLAN, FS_VIOLATING, FS_FEASIBLE, FS_SOLUTION } kind;
    int refinements; /* of the integrator that it obeys */
    fs_real cost, violation, residual;
    fs_point point[FS_MAX_NODES];
} fs_incumbent;

/* When a warm loop is next to look for a better minimum, and from which start. */
typedef struct {
    int has_others; /* two starts have led to different minima */
    int wait, interval, turn;
    int effort; /* the interior point's iterations for the first solution from cold */
} fs_lookout;

struct fs_nlp {
    fs_work work;
    fs_tree tree;
    fs_qp qp;
    /* `trial` is also where the barriers are kept, which reach on into `spare`. So a QP's solve and
     * the interior point leave nothing of it, and whatever writes it leaves nothing of them. */
    struct {
        fs_iterate one;
        fs_real
            spare[FS_SOME((long)sizeof(fs_barriers) - (long)sizeof(fs_iterate)) / sizeof(fs_real) +
                  1];
        fs_iterate other;
    } iterates;
    fs_iterate *now, *trial;
    fs_incumbent best;
    fs_real drift[FS_MAX_NODES];   /* how far a node has moved since its matrices were computed */
    float penalty[FS_MAX_NODES];   /* of its infeasibility, in the merit function */
    float roughness[FS_MAX_NODES]; /* the integrator's, on the edge that leads here */
    int exact;                     /* the matrices hold the whole Hessian, not Gauss-Newton's */
    int weighed;                   /* the QP's units fit the present data */
    int prepared;                  /* `now` is solved and factorised, and nothing has changed */
    int outdated;                  /* the data have moved a little since the values of `now` */
    int varies;                    /* the parameters differ between stages */
    int last_cut;                  /* this many stages moved up in the last sample; 0: unknown */
    int adapts;                    /* the horizon is not fixed */
    int cold;                      /* the search did not begin with an earlier plan */
    int winding;                   /* a solver has met signs of other minima */
    int interior;                  /* the interior point is running */
    /* Whether an earlier run of it has found the problem infeasible, and how firmly. */
    enum { FS_UNDOUBTED, FS_DOUBTED, FS_TO_CONFIRM } doubted;
    fs_interior_state ip;
    fs_lookout lookout;
    fs_real radius; /* of the feasible solver's trust region */

    /* The problem's data. */
    FS_PUBLIC(settings) settings;
    fs_real parameters[FS_MAX_HORIZON + 1][FS_SOME(FS_NP)];
    fs_real lower[FS_NROW], upper[FS_NROW], soft[FS_NROW]; /* soft is 0 for a hard row */
    fs_real region_scale; /* the region row is region_scale * sqrt(dx'shape dx) */
    fs_target target[FS_NR];
    fs_real last_input[FS_NU];
#if FS_TAIL
    int anchored; /* the leaves have anchors */
    fs_anchor anchor[FS_TAIL_WIDTH];
#endif

    FS_PUBLIC(result) result; /* of the running call */
#if FS_ACADOS
    fs_acados acados;
#endif
};

/* Whether the leaves have the stand-in, and not the final cost. */
#define FS_STOPS_SHORT(s) (FS_STANDS_IN && (s)->adapts && (s)->tree.horizon < FS_MAX_HORIZON)

#if FS_TAIL
#define FS_ANCHORED(s) ((s)->anchored)
#else
#define FS_ANCHORED(s) 0
#endif

FS_INLINE fs_real fs_now(const fs_nlp *s) {
    return fs_time(&s->qp.timer);
}

/* Whether a status comes with a plan whose first input is to be applied. */
FS_INLINE int fs_has_plan(fs_status status) {
    return status <= FS_NAMED(STOPPED_INFEASIBLE);
}

FS_INLINE void fs_scale_input(const fs_real *u, fs_real *v) {
    for (int j = 0; j < FS_NU; j++)
        v[j] = (u[j] - fs_offset[j]) / fs_scale[j];
}

/* Whether an input is to equal the one before it at this stage. */
#if FS_HELD
#define FS_IS_HELD(stage, input) ((stage) >= fs_held_from[input])
#else
#define FS_IS_HELD(stage, input) 0
#endif

/* Whether a row holds at a node. The last FS_HELD general rows hold the last inputs still, and
 * where they do, those need no bounds of their own. */
FS_INLINE int fs_row_applies(const fs_nlp *s, int i, int row) {
    const fs_node *node = &s->tree.node[i];
#if FS_SPANS
    const int last = fs_row_last[row]; /* -1 for all but the plan's end */
    if (node->stage < fs_row_first[row] ||
        (last < 0 ? i >= s->tree.inner && !FS_ANCHORED(s) : node->stage > last))
        return 0;
#endif
    if ((FS_REGION && row == FS_REGION_ROW) || (FS_FINAL_ROWS && fs_row_final[row]))
        return i >= s->tree.inner && !FS_ANCHORED(s);
    if (FS_HELD && row < FS_NU)
        return i < s->tree.inner && !FS_IS_HELD(node->stage, row);
    if (FS_HELD && row >= FS_NB + FS_NG - FS_HELD)
        return i < s->tree.inner && FS_IS_HELD(node->stage, row - (FS_NB + FS_NG - FS_NU));
    if (!fs_row_on_input[row])
        return i > 0;
    return i < s->tree.inner && (FS_NR == 1 || fs_row_realisation[row] < 0 || node->children > 1 ||
                                 fs_row_realisation[row] == node->realisation);
}

FS_INLINE fs_real fs_row_value(const fs_iterate *it, int i, int row) {
    return FS_NC == 0 || row < FS_NB ? it->point[i].v[fs_bounded[row]]
                                     : it->values[i].row[row - FS_NB];
}

FS_INLINE fs_real fs_outside(fs_real value, fs_real lower, fs_real upper) {
    return value < lower ? lower - value : value <= upper ? 0.0 : value - upper;
}

/* The size of a node's residual in the gradient. Where the cost curves sharply, single precision
 * has no point at which it is small, so what the last digits of the variables explain does not
 * count. */
FS_INLINE fs_real fs_gradient_error(const fs_nlp *s, int i, const fs_real *v, int n,
                                    fs_real *residual) {
    for (int j = 0; FS_SINGLE && j < n; j++) {
        const fs_real size = 1.0 + fabs(v[j]) + fabs(fs_offset[j] / fs_scale[j]);
        const fs_real rounding = FS_EPSILON * size * fabs(FS_ROW(s->qp.node[i].H, j)[j]);
        if (isfinite(rounding))
            residual[j] -= fs_clamp(residual[j], -rounding, rounding);
    }
    return fs_norm(n, residual);
}

FS_INLINE void fs_swap_iterates(fs_nlp *s) {
    fs_iterate *now = s->trial;
    s->trial = s->now;
    s->now = now;
    s->qp.barrier = now == &s->iterates.one ? (void *)s->iterates.spare : (void *)&s->iterates;
}

/* ---- evaluate.c: the model on the tree ---- */

/* Computes the values of the nodes in [first, end), to FS_VALUE or FS_GRADIENT. */
FS_INTERNAL void fs_evaluate(fs_nlp *s, fs_iterate *it, int first, int end, fs_order order);

/* Computes values and QP matrices where `now` has drifted further than this. Returns whether
 * there was such a node, or the values were outdated. */
FS_INTERNAL int fs_refresh(fs_nlp *s, fs_real drift);

/* Computes the values of `trial`, and moves the matrices there that have drifted further than this.
 */
FS_INTERNAL void fs_evaluate_ahead(fs_nlp *s, fs_real drift);

/* Puts a node's variables, and the data of a stage and realisation, into a lane. */
FS_INTERNAL void fs_gather(fs_nlp *s, int lane, const fs_real *v, int stage, int realisation);

/* Marks all values and matrices as unknown. */
FS_INTERNAL void fs_invalidate(fs_nlp *s);

/* Advances the state in v by this share of a sample under the input in v, nominally. */
FS_INTERNAL void fs_advance(fs_nlp *s, fs_real *v, fs_real share);

/* dx'shape dx: at most 1 inside the region. */
FS_INTERNAL fs_real fs_region_form(const fs_target *target, const fs_real *x);

/* ---- measure.c ---- */

FS_INTERNAL void fs_measure(const fs_nlp *s, fs_iterate *it);

/* ---- subproblem.c: between the NLP and its QP ---- */

/* Sets the weight of the hard rows, and with it the stiffness of held ones. */
FS_INTERNAL void fs_set_elastic(fs_nlp *s, fs_real weight);

/* Sets the weights and the QP's first guess for a solve from `now`. */
FS_INTERNAL void fs_begin_qps(fs_nlp *s);

/* Sets the QP's units from its loaded data and the multipliers of `now`. */
FS_INTERNAL void fs_weigh_variables(fs_nlp *s);

FS_INTERNAL int fs_timed_qp(fs_nlp *s, fs_real least_shift, int convex, fs_qp_effort effort);

/* Takes the QP's first guess from the multipliers of `now`. */
FS_INTERNAL void fs_guess_sides(fs_nlp *s);

/* Loads the QP's vectors at `now`, with a root step of zero. */
FS_INTERNAL void fs_load_qp(fs_nlp *s);

/* The same at any iterate, for the nodes from `first` on. */
FS_INTERNAL void fs_load_nodes(fs_nlp *s, const fs_iterate *it, int first);

/* The same as if `now` were an exact solution, which leaves a pure sensitivity problem. */
FS_INTERNAL void fs_load_predictor(fs_nlp *s);

/* Moves the QP's constraints by the nonlinearity that a step has shown. It has led to `trial`, or
 * to `now` from the variables that were set aside. */
FS_INTERNAL void fs_load_correction(fs_nlp *s, const fs_iterate *reached);

/* Keeps the variables of `now` in the kernel's r, which is free until its next solve. */
FS_INTERNAL void fs_set_aside(fs_nlp *s);

/* Gives them back to `now`. */
FS_INTERNAL void fs_take_back(fs_nlp *s);

FS_INLINE fs_real *fs_aside(fs_nlp *s, int i) {
    return s->qp.factor[i].r;
}

/* to = from + length * the QP's d, with the inputs within their bounds */
FS_INLINE void fs_step_variables(const fs_nlp *s, const fs_real *restrict from,
                                 const fs_qp_step *restrict step, fs_real length,
                                 fs_real *restrict to) {
    for (int j = 0; j < FS_NU; j++)
        to[j] = fs_clamp(from[j] + length * step->d[j], s->lower[j], s->upper[j]);
    for (int j = FS_NU; j < FS_NV; j++)
        to[j] = from[j] + length * step->d[j];
}

/* The same for the multipliers. The two points may be one. */
FS_INLINE void fs_step_multipliers(const fs_point *from, const fs_qp_step *step, fs_real length,
                                   fs_point *to) {
    for (int j = 0; j < FS_NX; j++)
        to->lambda[j] = from->lambda[j] + length * step->lambda[j];
    for (int row = 0; row < FS_NROW; row++)
        to->mu[row] = (1.0 - length) * from->mu[row] + length * step->mu[row];
}

/* Measures `now`, with matrices that have drifted no further than this, and factorises its QP with
 * the guessed sides. Returns 0 if that is not possible. */
FS_INTERNAL int fs_factor_iterate(fs_nlp *s, fs_real drift);

FS_INTERNAL fs_forecast fs_make_forecast(const fs_nlp *s);

/* The second-order term of the QP's cost. */
FS_INTERNAL fs_real fs_step_curvature(const fs_nlp *s);

/* Sets the point of `trial` to `now` plus this much of the QP's step. */
FS_INTERNAL void fs_take_step(fs_nlp *s, fs_real length);

/* Adds the move from `now` to `trial` to each node's drift. */
FS_INTERNAL void fs_add_drift(fs_nlp *s);

/* ---- stopping.c ---- */

/* Whether `now` is a KKT point, given the size of the step that its QP asks for and of the last. */
FS_INTERNAL int fs_converged(const fs_nlp *s, fs_real size, fs_real last_size);

/* Doubtful: positive only while rows are held that have no multiplier to hold them. */
typedef enum { FS_MINIMUM, FS_DOUBTFUL, FS_SADDLE } fs_curvature;

/* What kind of point `now` is, once it has converged with the QP just solved. */
FS_INTERNAL fs_curvature fs_test_curvature(fs_nlp *s);

/* Whether the step from `trial` to `now`, just accepted, meets a rule of the settings. */
FS_INTERNAL int fs_rule_met(const fs_nlp *s);

/* The passes over the tree after which a call is late; 0 without max_iterations. */
FS_INTERNAL uint32_t fs_pass_limit(const fs_nlp *s);

/* Whether the call has used up its iterations or its passes. */
FS_INTERNAL int fs_work_spent(const fs_nlp *s);

/* The same, or its time. */
FS_INTERNAL int fs_budget_spent(const fs_nlp *s);

/* How many iterations one solver may make: its own limit, or the budget if that is larger. */
FS_INTERNAL int fs_iteration_limit(const fs_nlp *s, int own);

/* Whether the budget has room for the interior point. */
FS_INTERNAL fs_sqp_mode fs_affordable_mode(const fs_nlp *s);

/* Makes `now` the plan, and returns the status. */
FS_INTERNAL fs_status fs_offer(fs_nlp *s, fs_status status);

/* The same for a point that was put back into `now`, which it evaluates and factorises. */
FS_INTERNAL fs_status fs_offer_again(fs_nlp *s, fs_status status, fs_real residual);

/* Ends with a simulation of `now` as the plan if that is feasible, and else with `now` itself. */
FS_INTERNAL fs_status fs_stop_early(fs_nlp *s);

/* ---- fault.c: what to tell the user about a failure ---- */

/* Returns 1, and notes where, if the model is not finite at `now`. */
FS_INTERNAL int fs_find_nan(fs_nlp *s);

FS_INTERNAL int fs_note_fault(fs_nlp *s, int fault, int node, int stage, int index, fs_real amount);

/* Whether the multipliers of `now`, whose QP is loaded, show the hard rows infeasible near it. */
FS_INTERNAL int fs_rows_out_of_reach(fs_nlp *s);

/* Notes the hard row that `now` violates most. */
FS_INTERNAL void fs_find_violation(fs_nlp *s);

/* The status to report for a solve that ended with this one, with its cause noted. */
FS_INTERNAL fs_status fs_fail(fs_nlp *s, fs_status status);

/* ---- accuracy.c: whether the integrator can be trusted along a plan ---- */

typedef enum { FS_ACCURATE, FS_REFINED, FS_INACCURATE } fs_accuracy;

/* Checks the edges of `now` that were rough when their matrices were computed. Adds substeps if it
 * should and may; the values are then unknown. If it may not, it notes the fault. */
FS_INTERNAL fs_accuracy fs_check_integrator(fs_nlp *s);

/* Whether every edge of these points is integrated tolerably. */
FS_INTERNAL int fs_integrates_well(fs_nlp *s, const fs_point *point);

/* Takes substeps away again if the plan has become smooth. */
FS_INTERNAL void fs_relax_integrator(fs_nlp *s);

/* ---- incumbent.c ---- */

/* Makes the measured iterate the best plan if it obeys the model and is better. */
FS_INTERNAL void fs_keep_plan(fs_nlp *s, const fs_iterate *it);

/* The same for a simulation, which is judged by its violation alone if its cost is not finite. */
FS_INTERNAL void fs_keep_even_unpriced(fs_nlp *s, const fs_iterate *it);

/* The same for the solution that a solver has left in `trial`. Returns whether it is the best. */
FS_INTERNAL int fs_keep_solution(fs_nlp *s);

/* Whether a cheaper solution is known than the one in `trial`. */
FS_INTERNAL int fs_is_outdone(const fs_nlp *s);

/* Makes the best plan `now`, with unknown values. */
FS_INTERNAL void fs_recall_best(fs_nlp *s);

/* ---- rollout.c ---- */

/* Where a simulation takes its inputs from. The first adds the feedback of the QP's factors. */
typedef enum { FS_ALONG_ITERATE, FS_OPEN_LOOP, FS_UNDER_LAW, FS_HOLDING, FS_STEADY } fs_guide;

/* Simulates the model from the root of `now` into `trial`, with inputs within their limits. Returns
 * whether the hard rows are kept to this tolerance. */
FS_INTERNAL int fs_rollout(fs_nlp *s, fs_guide guide, fs_real tolerance);

/* The same along this much of the QP's step. */
FS_INTERNAL int fs_rollout_step(fs_nlp *s, fs_real length, fs_real tolerance);

/* Sets v to this state, with the input of a node of `trial` and the feedback of its factors. */
FS_INTERNAL void fs_steer(const fs_nlp *s, int i, const fs_real *state, fs_real *v);

/* For choosing among simulations to start from. */
FS_INLINE fs_real fs_simulation_merit(const fs_iterate *it) {
    return it->cost + FS_VIOLATION_PRICE * it->violation;
}

/* Whether the simulation in `trial` has stayed near `now`. */
FS_INTERNAL int fs_stayed_near(const fs_nlp *s);

/* Simulates the last input held, the steady input and the terminal law, and offers each as the
 * best plan. Returns the best of them. Changes `trial` alone. */
FS_INTERNAL fs_guide fs_try_simulations(fs_nlp *s);

/* Makes `now` the user's guess, which it holds with NaN for what is to be simulated. */
FS_INTERNAL void fs_complete_guess(fs_nlp *s, const fs_real *root);

/* u = the terminal law at the state in v, within the input bounds. */
FS_INTERNAL void fs_terminal_law(const fs_nlp *s, int realisation, fs_real *v);

/* Moves the variables of `now` this far inside their hard bounds. */
FS_INTERNAL void fs_push_inside(fs_nlp *s, fs_real distance);

/* Moves the inputs of `now` by up to this much, in a pattern that has no symmetry. */
FS_INTERNAL void fs_nudge(fs_nlp *s, fs_real size, unsigned pattern);

/* ---- line_search.c ---- */

/* Finds an acceptable `trial` along the QP's step. Returns the step length, or 0.
 *
 * With `ahead` above 0, it expects the full step to pass, and saves an evaluation by computing the
 * matrices beyond that drift in the same go. If it does not pass, the matrices are lost. A full
 * step of moderate size that fails the test is taken all the same while there are liberties left.
 */
FS_INTERNAL fs_real fs_line_search(fs_nlp *s, const fs_forecast *forecast, fs_real best_error,
                                   fs_real ahead, int *liberties);

/* ---- sqp.c, interior.c, feasible.c: the solvers ----
 *
 * A solver starts from `now`. It returns with the plan to use in `trial`, if the status has one. */

FS_INTERNAL fs_status fs_sqp_solve(fs_nlp *s, fs_sqp_mode mode);

/* With this first barrier parameter. A solution leaves no factors; the SQP should finish it. */
FS_INTERNAL fs_status fs_interior_point_solve(fs_nlp *s, fs_real barrier);

FS_INTERNAL fs_status fs_feasible_solve(fs_nlp *s);

#endif
