/* Between the nonlinear programme and its QP. */
#ifndef FS_SUBPROBLEM_H
#define FS_SUBPROBLEM_H

#include "workspace.h"

/* What the QP's solution predicts. */
typedef struct {
    fs_real size;      /* of the step, in the infinity norm */
    fs_real slope;     /* the first-order change of the cost, soft rows included */
    fs_real violation; /* of the linearised hard rows, summed */
} fs_prediction;

/* Sets the weight of the hard rows, and with it the stiffness of held ones. */
FS_INTERNAL void fs_set_elastic(fs_workspace *w, fs_real weight);

/* Sets the weights and the QP's first guess for a solve from `now`. */
FS_INTERNAL void fs_begin_qps(fs_workspace *w);

/* Sets the QP's units from its loaded data and the multipliers of `now`. */
FS_INTERNAL void fs_weigh_variables(fs_workspace *w);

FS_INTERNAL int fs_timed_qp(fs_workspace *w, fs_real least_shift, int convex, fs_qp_effort effort);

/* Takes the QP's first guess from the multipliers of `now`. */
FS_INTERNAL void fs_guess_sides(fs_workspace *w);

/* Loads the QP's vectors at `now`, with a root step of zero. */
FS_INTERNAL void fs_load_qp(fs_workspace *w);

/* The same at any iterate, for the nodes from `first` on. */
FS_INTERNAL void fs_load_nodes(fs_workspace *w, const fs_iterate *it, int first);

/* The same as if `now` were an exact solution, which leaves a pure sensitivity problem. */
FS_INTERNAL void fs_load_predictor(fs_workspace *w);

/* Moves the QP's constraints by the nonlinearity that a step has shown. It has led to `trial`, or
 * to `now` from the variables that were saved. */
FS_INTERNAL void fs_load_correction(fs_workspace *w, const fs_iterate *reached);

/* Saves the variables of `now` in the kernel's r, which is free until its next solve. */
FS_INTERNAL void fs_save_variables(fs_workspace *w);

/* Gives them back to `now`. */
FS_INTERNAL void fs_restore_variables(fs_workspace *w);

FS_INLINE fs_real *fs_saved_variables(fs_workspace *w, int i) {
    return w->qp.factor[i].r;
}

/* to = from + length * the QP's d, with the inputs within their bounds */
FS_INLINE void fs_step_variables(const fs_workspace *w, const fs_real *restrict from,
                                 const fs_qp_step *restrict step, fs_real length,
                                 fs_real *restrict to) {
    for (int j = 0; j < FS_NU; j++)
        to[j] = fs_clamp(from[j] + length * step->d[j], w->ocp->lower[j], w->ocp->upper[j]);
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
FS_INTERNAL int fs_factor_iterate(fs_workspace *w, fs_real drift);

FS_INTERNAL fs_prediction fs_predict_step(const fs_workspace *w);

/* The second-order term of the QP's cost. */
FS_INTERNAL fs_real fs_step_curvature(const fs_workspace *w);

/* Sets the point of `trial` to `now` plus this much of the QP's step. */
FS_INTERNAL void fs_take_step(fs_workspace *w, fs_real length);

/* Adds the move from `now` to `trial` to each node's drift. */
FS_INTERNAL void fs_add_drift(fs_workspace *w);

/* Gives the nodes of `now` from `first` on the multipliers of the QP's rows. */
FS_INTERNAL void fs_adopt_multipliers(fs_workspace *w, int first);

/* The same as fs_take_step, with the rows' values from their linearisation: enough for a plan. */
FS_INTERNAL void fs_step_to_plan(fs_workspace *w, fs_real length);

#endif
