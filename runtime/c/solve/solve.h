/* From one problem to one verified result: the starts, the order in which methods are tried, the
 * safe input, and the verifier, which alone gives a plan its status. Nothing here knows of the
 * samples before or after. */
#ifndef FS_SOLVE_H
#define FS_SOLVE_H

#include "../methods/methods.h"
#include "constants.h"
#if FS_CRITICAL
#include "left_out.h"
#endif

typedef FS_PUBLIC(status) fs_status;

/* What the caller knows of other minima, and when a warm solve is next to look for one. */
typedef struct {
    int has_others; /* two starts have led to different minima */
    int wait, interval, turn;
    int first_iterations; /* the interior point's, for the first solution from cold */
} fs_multistart;

typedef struct {
    fs_workspace *work;
    int cold; /* the search did not begin with an earlier plan */
    fs_sqp_workspace sqp;
    fs_interior_state interior;
#if FS_CRITICAL
    fs_left_out left_out;
#endif
#if FS_ACADOS
    fs_acados acados;
#endif
} fs_search;

/* Whether a status comes with a plan whose first input is to be applied. */
FS_INLINE int fs_has_plan(fs_status status) {
    return status <= FS_NAMED(STOPPED_INFEASIBLE);
}

/* ---- cold_start.c: each makes `now` a start for the problem's root ---- */

typedef enum {
    FS_AT_TARGET, /* every node on its steady state */
    FS_AT_ROOT,   /* the measured state and the last input, held */
    FS_STRAIGHT,  /* a line from the one to the other */
    FS_SIMULATED, /* the best of the simple simulations */
    FS_SWINGING,  /* a simulation with the inputs swung to and fro */
    FS_SWINGING_BACK
} fs_cold_start;

/* Returns 0 if this plant or state has no such start. A free duration is doubled so many times. */
FS_INTERNAL int fs_start_cold(fs_workspace *w, fs_cold_start start, int doublings);

/* The cold start for the SQP or the feasible solver. */
FS_INTERNAL void fs_start_first(fs_workspace *w);

/* Simulates `now` under the feedback that its linearisation gives. */
FS_INTERNAL int fs_stabilised_rollout(fs_workspace *w, fs_real step);

/* ---- run.c ---- */

typedef enum {
    FS_CHOSEN, /* by the settings and the back end */
    FS_EXACT_SQP,
    FS_POLISH,  /* the SQP, from the interior point's solution */
    FS_DESCEND, /* the feasible solver */
    FS_INTERIOR
} fs_method;

/* Runs a method from `now`, with those that begin or finish its work, and again with more substeps
 * while the integrator asks for them. A failure has its cause noted. */
FS_INTERNAL fs_exit fs_run(fs_search *s, fs_method method, fs_interior_options options,
                           fs_multistart *multistart);

/* Ends with a simulation of `now` as the plan if that is feasible, and else with `now` itself. */
FS_INTERNAL fs_exit fs_stop_early(fs_workspace *w);

/* Makes a point that was put back into `now` the plan, measured and factorised. */
FS_INTERNAL void fs_offer_again(fs_workspace *w);

/* ---- search.c: each leaves its plan in `trial`, if it has one ---- */

/* Solves from `now` with the method of the settings, and tries no other start. */
FS_INTERNAL fs_exit fs_solve_directly(fs_search *s);

/* A guess names the minimum that the user wants, so holding the last input does not replace it. */
typedef enum { FS_FROM_NOTHING, FS_FROM_PLAN, FS_FROM_USERS_GUESS } fs_origin;

/* Solves from `now` if that is a start, and with other methods and starts as far as need be. */
FS_INTERNAL fs_exit fs_solve(fs_search *s, fs_origin origin, fs_multistart *multistart);

/* ---- holding.c ---- */

/* Puts the solution back into so many first nodes of `trial`, after a simulation. */
FS_INTERNAL void fs_restore_solution(fs_workspace *w, int nodes);

/* Lets the last input, held, compete with the solution in `trial`, unless it has. Returns whether
 * the solution is still the best plan. */
FS_INTERNAL int fs_beats_holding(fs_workspace *w);

/* ---- safe_input.c ---- */

/* After a failure: lets the simple simulations compete with the best plan met, and `now` too if it
 * is the rest of an earlier plan. Puts the winner's first input into v, if there is a winner. */
FS_INTERNAL void fs_safe_input(fs_workspace *w, int has_earlier, fs_real *v);

/* ---- shortened.c ---- */

#define FS_CHECK_DRIFT 2e-2 /* matrices from this near give the error to a tenth or so */

/* What is known of a plan that was solved over a part of the horizon, and continued from there. */
typedef struct {
    fs_real stationarity, violation; /* of the part */
    fs_real input_error; /* from the whole problem's first input, as a share of its range */
    fs_real step;        /* the size of the Newton step that gave this estimate */
    fs_real cost;        /* of the whole problem after that step */
} fs_shortened;

/* Estimates that error by a Newton step of the whole problem from `now`, whose values are current
 * and whose matrices have drifted no further than FS_CHECK_DRIFT. The step's size within these
 * first stages says how far it can be trusted. The error is infinite if there is no step. */
FS_INTERNAL void fs_estimate_input_error(fs_workspace *w, int stages, fs_shortened *shortened);

/* ---- first_sample.c ---- */

/* The hard row that is crossed furthest, or come nearest to. */
typedef struct {
    fs_real excess; /* negative inside */
    int row, upper, stage, branch;
    fs_integration_error error;
    int given; /* the limit is crossed that far whatever the input, so no back-off can help */
} fs_sample_check;

/* Simulates every branch's realisation accurately, from the measurement to the end of the sample
 * in which the first input of the plan acts. */
FS_INTERNAL fs_sample_check fs_check_first_sample(fs_workspace *w);

/* How far a hard limit may be crossed, as a share of its scale: the accuracy that the design asks
 * of the integrator, or twice a looser tolerance. */
#define FS_LIMIT_ACCURACY 1e-4

FS_INLINE fs_real fs_limit_tolerance(const fs_workspace *w) {
    return fs_max(FS_LIMIT_ACCURACY, 2.0 * w->settings->tolerance);
}

/* In safe_input.c, a safety filter: if the check shows a crossing that a first input nearby avoids,
 * the plan gets that input. It is not made a good plan by that. */
FS_INTERNAL void fs_filter_input(fs_workspace *w, const fs_sample_check *check);

/* ---- evidence.c ---- */

/* The largest KKT residual of `now`, which is measured, in scales that cannot hide an error. */
FS_INTERNAL fs_real fs_stationarity(const fs_workspace *w);

/* Gives the result each limit's margin and price in the plan. */
FS_INTERNAL void fs_report_limits(fs_workspace *w);

/* ---- verify.c ---- */

/* The most that the first input of a shortened plan may be estimated to err by, as a share of its
 * range. That is under a third of what is promised, since it is an estimate. */
#define FS_MOST_INPUT_ERROR 3e-3

/* What would let another solve do better. */
typedef enum {
    FS_NO_REMEDY,
    FS_MORE_SUBSTEPS, /* which the verifier has added */
    FS_BACK_OFF       /* from the row in `check`, by its excess */
} fs_remedy;

typedef struct {
    fs_status status;
    fs_remedy remedy;
    fs_sample_check check;
} fs_verdict;

/* Judges the plan in `trial`, and gives the result its certificate. `shortened` is NULL for a plan
 * that was solved whole. With `survey`, it also looks for realisations that deserve a branch. */
FS_INTERNAL fs_verdict fs_verify(fs_search *s, fs_exit exit, const fs_shortened *shortened,
                                 int survey);

#endif
