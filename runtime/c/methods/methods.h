/* The methods. Each takes the workspace's problem, the start in `now` and a budget, and returns
 * why it stopped. None calls another, and none says whether its plan is good: solve/ does that. */
#ifndef FS_METHODS_H
#define FS_METHODS_H

#include "../ocp/simulate.h"
#include "constants.h"
#include "interior_state.h"
#if FS_ACADOS
#include "acados.h"
#endif

/* Why a method stopped. */
typedef enum {
    /* These leave a plan in `trial`. */
    FS_CONVERGED,       /* at a minimum, where `now` is measured; the plan is a tiny step on */
    FS_PATH_ENDED,      /* at the root that it was to reach */
    FS_STOPPED_EARLY,   /* with a simulation that keeps the hard rows */
    FS_STOPPED_OUTSIDE, /* with an iterate whose simulation does not; only solve/ says this */
    /* These leave the last iterate in `now`. */
    FS_OUT_OF_BUDGET,
    FS_NEAR_SOLUTION,   /* the SQP may finish from here */
    FS_JOINS_INCUMBENT, /* the run is sure to end at the best solution known */
    FS_LOCALLY_INFEASIBLE,
    FS_TOO_MANY_ITERATIONS,
    FS_NO_PROGRESS,
    FS_SADDLE_POINT,
    FS_NOT_FINITE,      /* solve/ traces a failure to this */
    FS_BADLY_INTEGRATED /* and turns convergence into this */
} fs_exit;

FS_INLINE int fs_leaves_plan(fs_exit exit) {
    return exit <= FS_STOPPED_OUTSIDE;
}

/* ---- stopping.c ---- */

/* Whether `now` is a KKT point, given the size of the step that its QP asks for and of the last. */
FS_INTERNAL int fs_converged(const fs_workspace *w, fs_real size, fs_real last_size);

/* At a degenerate point, the curvature is positive only while weakly active rows are held. */
typedef enum { FS_MINIMUM, FS_DEGENERATE, FS_SADDLE } fs_curvature;

/* What kind of point `now` is, once it has converged with the QP just solved. */
FS_INTERNAL fs_curvature fs_test_curvature(fs_workspace *w);

/* Whether the step from `trial` to `now`, just accepted, meets a rule of the settings. */
FS_INTERNAL int fs_rule_met(const fs_workspace *w);

/* The passes over the tree after which a call is late; 0 without max_iterations. */
FS_INTERNAL uint32_t fs_pass_limit(const fs_workspace *w);

/* Whether the call has used up its iterations or its passes. */
FS_INTERNAL int fs_work_spent(const fs_workspace *w);

/* The same, or its time. */
FS_INTERNAL int fs_budget_spent(const fs_workspace *w);

/* How many iterations one method may make: its own limit, or the budget if that is larger. */
FS_INTERNAL int fs_iteration_limit(const fs_workspace *w, int own);

/* ---- sqp.c and line_search.c ---- */

/* The first three give up once the SQP does poorly, since the interior point stands behind it. */
typedef enum {
    FS_FINISHING,     /* from where the interior point has ended */
    FS_COLD,          /* from a start that owes nothing to an earlier plan */
    FS_WARM,          /* from one that does */
    FS_ALONE,         /* goes on while it can, since the budget has no room for another method */
    FS_UNTIL_FEASIBLE /* the same, until a simulation near the iterate keeps the hard rows */
} fs_sqp_mode;

typedef struct {
    float penalty[FS_MAX_NODES]; /* of a node's infeasibility, in the merit function */
} fs_sqp_workspace;

FS_INTERNAL fs_exit fs_sqp_solve(fs_workspace *w, fs_sqp_workspace *own, fs_sqp_mode mode);

/* Finds an acceptable `trial` along the QP's step. Returns the step length, or 0.
 *
 * With `ahead` above 0, it expects the full step to pass, and saves an evaluation by computing the
 * matrices beyond that drift in the same go. If it does not pass, the matrices are lost. A full
 * step of moderate size that fails the test is taken all the same while watchdog steps are left. */
FS_INTERNAL fs_real fs_line_search(fs_workspace *w, fs_sqp_workspace *own,
                                   const fs_prediction *prediction, fs_real ahead,
                                   int *watchdog_steps);

/* ---- interior.c ---- */

/* A solution leaves no factors; the SQP should finish it. */
FS_INTERNAL fs_exit fs_interior_point_solve(fs_workspace *w, fs_interior_state *own,
                                            fs_interior_options options);

/* ---- feasible.c ---- */

/* Starts from the simulation in `trial`, which must keep the hard rows. */
FS_INTERNAL fs_exit fs_feasible_solve(fs_workspace *w);

/* ---- path.c ---- */

/* Moves the solution in `now` to this root state. It takes no more than `most` steps, unless that
 * is 0, and counts them. The predictor needs a start that has converged. */
FS_INTERNAL fs_exit fs_follow_path(fs_workspace *w, const fs_real *root, int converged, int most,
                                   int *steps);

#if FS_ACADOS
/* ---- acados.c ---- */

/* These two allocate and free, inside acados. The first returns 0 if it cannot. */
FS_INTERNAL int fs_acados_create(fs_workspace *w, fs_acados *acados);
FS_INTERNAL void fs_acados_destroy(fs_acados *acados);

/* With FS_NEAR_SOLUTION, `now` is acados's answer; otherwise it is the start still. */
FS_INTERNAL fs_exit fs_acados_solve(fs_workspace *w, fs_acados *acados);
#endif

#endif
