/* The workspace that all methods share: two iterates, the QP with its factors, and the best plan.
 *
 * It reads the problem and the settings, and changes neither. */
#ifndef FS_WORKSPACE_H
#define FS_WORKSPACE_H

#include "../model/integrator.h"
#include "../qp/qp.h"
#include "constants.h"
#include "iterate.h"

/* The most values that a model function of limits gives. */
#if FS_BETWEEN && FS_FOLLOWED > FS_NG
#define FS_MOST_VALUES FS_FOLLOWED
#else
#define FS_MOST_VALUES FS_SOME(FS_NG)
#endif

/* Inputs and results of the model functions, for FS_LANES nodes. */
typedef struct {
    fs_integrator integrator;
    fs_lane mu[FS_MOST_VALUES];
    fs_lane value[FS_MOST_VALUES], slope[FS_MOST_SLOPES], curvature[FS_SOME(FS_MOST_CURVATURES)];
#if FS_BETWEEN
    fs_lane within[FS_NV]; /* the variables at a point between the nodes */
#if FS_SAMPLE_END
    fs_lane next_theta[FS_NTHETA];
#endif
#endif
#if FS_DESIGNS
    fs_lane steady[2 * FS_STEADY_ROWS + FS_STEADY_SLOPES + FS_STEADY_CURVATURES];
#endif
#if FS_GROUPS > 1
    fs_integrator others[FS_GROUPS - 1];
#endif
} fs_model_work;

typedef struct {
    fs_model_work model;
    fs_qp qp;
    const fs_ocp *ocp;
    const FS_PUBLIC(settings) * settings;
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
    FS_PUBLIC(result) result; /* of the running call */

    /* What is known of `now` from earlier evaluations. */
    fs_real drift[FS_MAX_NODES];   /* how far a node has moved since its matrices were computed */
    float roughness[FS_MAX_NODES]; /* the integrator's, on the edge that leads here */
    fs_real edge_error;            /* the largest that the last check of the integrator found */
    int outdated;                  /* the data have moved a little since the values were computed */
    int weighed;                   /* the QP's units fit the present data */
    int prepared;                  /* it is solved and factorised, and nothing has changed */
    int swept;                     /* the factors hold the tail's cost-to-go; see control/tail.c */
    int nonconvex;                 /* a method has met signs of other minima */

    /* How to evaluate. */
    int exact;    /* the matrices hold the whole Hessian, not Gauss-Newton's */
    int far;      /* from a solution, so that an approximate Hessian will do */
    int for_tail; /* the Hessian will shape an input, so it must not depend on the processor */
    int rounds_regions; /* their norms have no tip, which a barrier would draw the leaves to */
} fs_workspace;

FS_INLINE fs_real fs_now(const fs_workspace *w) {
    return fs_time(&w->qp.timer);
}

FS_INLINE void fs_copy_points(const fs_workspace *w, fs_point *to, const fs_point *from) {
    memcpy(to, from, (size_t)w->ocp->tree.nodes * sizeof *to);
}

/* The size of a node's residual in the gradient. Where the cost curves sharply, single precision
 * has no point at which it is small, so what the last digits of the variables explain does not
 * count. */
FS_INLINE fs_real fs_gradient_error(const fs_workspace *w, int i, const fs_real *v, int n,
                                    fs_real *residual) {
    for (int j = 0; FS_SINGLE && j < n; j++) {
        const fs_real size = 1.0 + fabs(v[j]) + fabs(fs_offset[j] / fs_scale[j]);
        const fs_real rounding = FS_EPSILON * size * fabs(FS_ROW(w->qp.node[i].H, j)[j]);
        if (isfinite(rounding))
            residual[j] -= fs_clamp(residual[j], -rounding, rounding);
    }
    return fs_norm(n, residual);
}

FS_INLINE void fs_swap_iterates(fs_workspace *w) {
    fs_iterate *now = w->trial;
    w->trial = w->now;
    w->now = now;
    w->qp.barrier = now == &w->iterates.one ? (void *)w->iterates.spare : (void *)&w->iterates;
}

/* ---- evaluate.c: the model on the tree ---- */

/* Computes the values of the nodes in [first, end), to FS_VALUE or FS_GRADIENT. */
FS_INTERNAL void fs_evaluate(fs_workspace *w, fs_iterate *it, int first, int end, fs_order order);

/* Computes values and QP matrices where `now` has drifted further than this. Returns whether
 * there was such a node, or the values were outdated. */
FS_INTERNAL int fs_refresh(fs_workspace *w, fs_real drift);

/* Computes the values of `trial`, and moves the matrices there that have drifted further than this.
 */
FS_INTERNAL void fs_evaluate_ahead(fs_workspace *w, fs_real drift);

/* Puts a node's variables, and the data of a stage and realisation, into a lane. */
FS_INTERNAL void fs_gather(fs_workspace *w, int lane, const fs_real *v, int stage, int realisation);

/* Marks all values and matrices as unknown. */
FS_INTERNAL void fs_invalidate(fs_workspace *w);

/* ---- residuals.c ---- */

FS_INTERNAL void fs_measure(const fs_workspace *w, fs_iterate *it);

/* The gradient of the Lagrangian at a node, less what rounding explains. */
FS_INTERNAL void fs_node_residual(const fs_workspace *w, const fs_iterate *it, int i,
                                  fs_real *residual);

/* ---- fault.c: what to tell the user about a failure ---- */

/* Returns 1, and notes where, if the model is not finite at `now`. */
FS_INTERNAL int fs_find_nan(fs_workspace *w);

FS_INTERNAL int fs_note_fault(fs_workspace *w, int fault, int node, int stage, int index,
                              fs_real amount);

/* Whether the multipliers of `now`, whose QP is loaded, show the hard rows infeasible near it. */
FS_INTERNAL int fs_rows_out_of_reach(fs_workspace *w);

/* Notes the hard row that `now` violates most. */
FS_INTERNAL void fs_find_violation(fs_workspace *w);

/* ---- incumbent.c ---- */

FS_INLINE int fs_is_cheaper(const fs_workspace *w, fs_real cost, fs_real other) {
    return cost < other - FS_COST_MARGIN * w->settings->tolerance * (1.0 + fabs(other));
}

/* Makes the measured iterate the best plan if it obeys the model and is better. */
FS_INTERNAL void fs_keep_plan(fs_workspace *w, const fs_iterate *it);

/* The same for a simulation, which is judged by its violation alone if its cost is not finite. */
FS_INTERNAL void fs_keep_even_unpriced(fs_workspace *w, const fs_iterate *it);

/* The same for the solution that a solver has left in `trial`. Returns whether it is the best. */
FS_INTERNAL int fs_keep_solution(fs_workspace *w);

/* Whether a cheaper solution is known than the one in `trial`. */
FS_INTERNAL int fs_is_dominated(const fs_workspace *w);

/* Makes the best plan `now`, with unknown values. */
FS_INTERNAL void fs_recall_best(fs_workspace *w);

/* Makes the measured iterate `now` the plan in `trial`. */
FS_INTERNAL void fs_offer(fs_workspace *w);

#endif
