/* The terminal ingredients for new parameters: the online form of gen/offline's design.
 *
 * The generated fs_model_steady gives a list of rows in v, their slopes, and the Hessian of their
 * sum under multipliers y. Costs are rows too, so y selects a Lagrangian. All is scaled. */
#ifndef FS_TARGET_H
#define FS_TARGET_H

#include "../ocp/workspace.h"
#include "dense.h"
#include "due.h"

#define FS_LAW (FS_NU + FS_SEEN) /* the inputs, then the states that the law sees: fs_seen */

/* Where the rows begin. First comes the steady-state problem, in which each variable is its own
 * target: equations, the model's limits and the steady-only ones, and the cost. Then the limits,
 * cost and rates of a stage at the target, and for Gershgorin's weights the bare cost and the
 * balances. */
enum {
    FS_STEADY_COST = FS_STEADY_EQUATIONS + FS_STEADY_LIMITS,
    FS_STAGE_LIMITS,
    FS_STAGE_COST = FS_STAGE_LIMITS + FS_LIMITS,
    FS_BARE_COST = FS_STAGE_COST + 1 + FS_NY
};

/* A steady state with the multipliers of its rows. */
typedef struct {
    fs_real v[FS_NV], y[FS_STEADY_COST], cost;
    int has_multipliers;
} fs_steady;

/* dx+ = J (du, dx) at the cost (du, dx)'weights (du, dx), in the variables of the law. */
typedef struct {
    fs_matrix J, weights;
    unsigned char held[FS_NU]; /* the input presses on a bound */
} fs_linear;

/* Tells how far a target and its linear model have moved, without a copy of the matrices. */
typedef struct {
    fs_real v[FS_NV], slopes[FS_SEEN], weights[FS_LAW], held;
} fs_imprint;

/* What a realisation's design leaves for the next. */
typedef struct {
    fs_steady steady;
    fs_matrix P;                /* also where it is no terminal cost */
    fs_imprint at_law, at_size; /* when the law was designed, and when the region was sampled */
    int designed, has_law, sized;
    fs_real size,
        room; /* the region's level or radius then, and the level that the limits allowed */
} fs_design;

typedef struct {
    fs_target_state state;
    fs_design design[FS_NR];

    /* The candidates, which replace the present ones only if every realisation has one. */
    fs_design next_design[FS_NR];
    fs_target next[FS_NR];
    int new_law;
    int has_slid; /* the targets in force have followed a plan */
#if FS_VALLEY
    fs_real ends[FS_NR][FS_NV]; /* of that plan */
#endif

    /* Workspace. */
    fs_real theta[FS_NTHETA], y[FS_STEADY_ROWS], value[FS_STEADY_ROWS], slope[FS_STEADY_SLOPES];
    fs_real lower[FS_STEADY_COST], upper[FS_STEADY_COST];
    fs_real step[FS_NV], dual[FS_STEADY_COST], aim[FS_STEADY_COST], shift;
    signed char side[FS_STEADY_COST];
    fs_steady tried, reached;
    fs_basis basis;
    fs_linear linear[FS_COMMON ? FS_NR : 1];
    fs_imprint imprint[FS_COMMON ? FS_NR : 1];
    fs_matrix H, K, closed, W, spread, scratch[3];
#if FS_COMMON
    fs_matrix gains[FS_NR + 1];
#endif
} fs_targeting;

/* The element of v that a variable of the law is. */
FS_INLINE int fs_law_variable(int i) {
    return i < FS_NU ? i : FS_NU + fs_seen[i - FS_NU];
}

/* ---- steady_qp.c ---- */

/* Evaluates all rows at v under `theta`, and H under `y`. Returns whether the rows before `end` and
 * H are finite. */
FS_INTERNAL int fs_evaluate_steady(fs_workspace *w, fs_targeting *t, const fs_real *v, int end);

/* to += factor * a row's gradient */
FS_INTERNAL void fs_add_slopes(const fs_targeting *t, int row, fs_real factor, fs_real *to);

/* A row's linearisation after the step. */
FS_INTERNAL fs_real fs_row_after(const fs_targeting *t, int row);

/* Adds a row's gradient to the basis, under its number. */
FS_INTERNAL int fs_span_row(fs_targeting *t, int row);

/* Begins the basis anew with the equations. */
FS_INTERNAL void fs_span_equations(fs_targeting *t, int first, int end);

/* Solves for `step`, `dual` and `side`, with H shifted by at least this. Returns 0 if it cannot. */
FS_INTERNAL int fs_solve_steady_qp(fs_targeting *t, fs_real shift);

/* ---- steady.c ---- */

/* Moves the steady state to the parameters in `theta`, from those that the targets belong to.
 * Unless it is to search, it tries the direct way alone. Returns 0 if it finds none. */
FS_INTERNAL int fs_find_steady(fs_workspace *w, fs_targeting *t, fs_steady *steady, int search);

/* Moves a steady state just found to an equally good one near v, if there is one. */
FS_INTERNAL void fs_slide_steady(fs_workspace *w, fs_targeting *t, fs_steady *steady,
                                 const fs_real *v);

/* ---- linearise.c ---- */

/* From the target's v and mu: its weights, multipliers and linear term, and the linear model, whose
 * weights may still be indefinite. The rows are left evaluated there. */
FS_INTERNAL int fs_linearise_target(fs_workspace *w, fs_targeting *t, fs_target *target,
                                    fs_linear *linear);

FS_INTERNAL void fs_make_definite(fs_targeting *t, fs_linear *linear);

/* ---- lqr.c: each works on the gain in K ---- */

/* Sets `closed` to A - BK, and W to the stage weight under the law. */
FS_INTERNAL void fs_close_loop(fs_targeting *t, fs_linear *linear);

/* The cost of the closed loop. Returns 0 if that is not stable. */
FS_INTERNAL int fs_loop_cost(fs_targeting *t, fs_linear *linear, fs_real discount, fs_matrix P);

/* Improves K until it is the optimal gain, whose cost is P. */
FS_INTERNAL int fs_optimal_gain(fs_targeting *t, fs_linear *linear, fs_matrix P);

#if FS_COMMON
FS_INTERNAL int fs_common_gain(fs_targeting *t, fs_matrix P);
#endif

/* ---- region.c ---- */

/* Sets the target's shape, for the gain in K and with the rows evaluated at the target. It samples
 * the model if the design is not sized. */
FS_INTERNAL int fs_find_region(fs_workspace *w, fs_targeting *t, int r, fs_linear *linear);

#if FS_COMMON
/* Gives all realisations the region of least volume, shrunk to fit inside the others. */
FS_INTERNAL int fs_share_region(fs_targeting *t);
#endif

/* ---- retarget.c ---- */

/* Makes the candidates for these parameters, and changes nothing else. Returns 0 if one is missing.
 * Without `sample`, a region that has a size keeps it, as far as the limits allow. */
FS_INTERNAL int fs_design_targets(fs_workspace *w, fs_targeting *t, const fs_real *parameters,
                                  fs_due due, int sample);

/* The same for one realisation whose uncertain values have changed; for all if they share a gain.
 */
FS_INTERNAL int fs_design_target(fs_workspace *w, fs_targeting *t, int r);

#endif
