/* The optimal control problem of one sample, as data.
 *
 * Only control/ and api/ write it. The layers between them see it through a const pointer, so it
 * cannot change during a solve. Everything in it is scaled: see fs_offset, fs_scale, fs_row_scale
 * and FS_COST_SCALE. */
#ifndef FS_OCP_H
#define FS_OCP_H

#include "../model/tree.h"

#define FS_MAX_DELAY 8              /* samples; the public limit on the setting */
#define FS_LIMITS (FS_NB + FS_NG)   /* the rows that the user has declared */
#define FS_HAS_SPREAD (FS_NR > 1)   /* the realisations can part during a delay */
#define FS_UNCERTAIN_AT (FS_NP + 1) /* where theta has the uncertain parameters */

/* A terminal cost gradient'dx + dx'P dx, with dx measured from a state that its owner names. */
typedef struct {
    fs_real gradient[FS_NX], P[FS_NX][FS_NX];
} fs_terminal_cost;

/* One realisation's terminal ingredients, with dx measured from the steady state v: the cost, the
 * law u - K dx, and the region dx'shape dx <= 1. */
typedef struct {
    int exists, has_law, has_region;
    fs_real v[FS_NV], lambda[FS_NX], mu[FS_NROW];
    fs_terminal_cost cost;
    fs_real K[FS_NU][FS_NX], shape[FS_NX][FS_NX];
    fs_real theta[FS_NTHETA]; /* the realisation's part of the model's theta, which is its end */
#if FS_STANDS_IN
    fs_terminal_cost stand_in; /* the terminal cost of a plan that stops short of the final cost */
#endif
} fs_target;

/* The cost of the rest of a longer plan that goes on from a leaf, with dx measured from x. */
typedef struct {
    fs_real x[FS_NX], value;
    fs_terminal_cost cost;
} fs_cost_to_go;

/* A stage between the measurement and the root, whose input is already on its way. */
typedef struct {
    fs_real share; /* of a sample */
    int recalls;   /* its unmeasured states are `history`, not what the stage before has left */
    fs_real input[FS_NU], history[FS_SOME(FS_NH)], parameters[FS_SOME(FS_NP)];
} fs_delay_stage;

/* The stages of a delay have no decisions, so they need no nodes. Each branch of the tree passes
 * through them under its own realisation, and leaves the root from where that takes it. */
typedef struct {
    int stages;
    fs_real measured[FS_NY], predicted[FS_NY]; /* before them, and nominally after them */
    fs_delay_stage stage[FS_MAX_DELAY];
#if FS_HAS_SPREAD
    fs_real spread[FS_NR][FS_NY]; /* each branch's state after them, less the nominal one */
#endif
} fs_delay;

typedef struct {
    fs_tree tree;
    fs_real root[FS_NX], last_input[FS_NU];
    fs_delay delay;
    fs_real parameters[FS_MAX_HORIZON + 1][FS_SOME(FS_NP)];
    int varies; /* the parameters differ between stages */
    int adapts; /* the horizon is not fixed */
    fs_real lower[FS_NROW], upper[FS_NROW], soft[FS_NROW]; /* soft is 0 for a hard row */
    fs_real back_off[FS_LIMITS][2]; /* how far lower and upper lie inside the user's limits */
    fs_real region_scale;           /* the region row is region_scale * sqrt(dx'shape dx) */
    fs_target target[FS_NR];
#if FS_SHRINKING
    fs_real overrun; /* the share of the last stage that lies beyond the end of the batch */
#endif
#if FS_CRITICAL
    int kept[FS_NR]; /* the realisation that each branch holds */
#endif
#if FS_TAIL
    int on_tail; /* the leaves have a cost-to-go in place of all terminal ingredients */
    fs_cost_to_go cost_to_go[FS_TAIL_WIDTH];
#endif
} fs_ocp;

/* Whether the leaves have the stand-in, and not the final cost. */
#define FS_STOPS_SHORT(ocp) (FS_STANDS_IN && (ocp)->adapts && (ocp)->tree.horizon < FS_MAX_HORIZON)

#if FS_TAIL
#define FS_ON_TAIL(ocp) ((ocp)->on_tail)
#else
#define FS_ON_TAIL(ocp) 0
#endif

#if FS_SHRINKING
#define FS_OVERRUN(ocp) ((ocp)->overrun)
#else
#define FS_OVERRUN(ocp) 0.0
#endif

/* The scaled duration at which a stage of length 1 is a sample. */
#if FS_DURATION
#define FS_SAMPLE_DURATION ((FS_SPAN * FS_NAMED(SAMPLE_TIME) - fs_offset[FS_NI]) / fs_scale[FS_NI])
#else
#define FS_SAMPLE_DURATION 0.0
#endif

/* Whether an input is to equal the one before it at this stage. */
#if FS_HELD
#define FS_IS_HELD(stage, input) ((stage) >= fs_held_from[input])
#else
#define FS_IS_HELD(stage, input) 0
#endif

FS_INLINE void fs_scale_input(const fs_real *u, fs_real *v) {
    for (int j = 0; j < FS_NU; j++)
        v[j] = (u[j] - fs_offset[j]) / fs_scale[j];
}

/* The last FS_HELD of the declared rows hold the last inputs still. */
FS_INLINE int fs_holds_input(int row) {
    return FS_HELD && row >= FS_LIMITS - FS_HELD && row < FS_LIMITS;
}

/* The rows between the nodes follow the declared ones: FS_BRANCH_ROWS for each branch. */
FS_INLINE int fs_is_between(int row) {
    return FS_BETWEEN && row >= FS_LIMITS && row < FS_LIMITS + FS_BETWEEN;
}

/* The declared row whose limits a row has, or FS_LIMITS for the region. */
FS_INLINE int fs_declared_row(int row) {
#if FS_BETWEEN
    if (row >= FS_LIMITS)
        return fs_is_between(row) ? fs_between_owner[row - FS_LIMITS] : FS_LIMITS;
#endif
    return row;
}

/* Whether a row holds at a node. An input that is held still needs no bounds of its own. */
FS_INLINE int fs_row_applies(const fs_ocp *ocp, int i, int row) {
    const fs_node *node = &ocp->tree.node[i];
    const int inner = i < ocp->tree.inner;
#if FS_SPANS
    const int last = fs_row_last[row]; /* -1 for all but the plan's end */
    if (node->stage < fs_row_first[row] ||
        (last < 0 ? !inner && !FS_ON_TAIL(ocp) : node->stage > last))
        return 0;
#endif
    if ((FS_REGION && row == FS_REGION_ROW) || (FS_FINAL_ROWS && fs_row_final[row]))
        return !inner && !FS_ON_TAIL(ocp);
    if (FS_HELD && row < FS_NU)
        return inner && !FS_IS_HELD(node->stage, row);
    if (fs_holds_input(row))
        return inner && FS_IS_HELD(node->stage, row - (FS_LIMITS - FS_NU));
#if FS_BETWEEN
    /* Within a dead time, no input could mend what such a row overstates. */
    if (fs_is_between(row) && node->stage + 1 < fs_row_decided[fs_declared_row(row)])
        return 0;
    if (fs_is_between(row) &&
        !fs_between_applies[2 * ((row - FS_LIMITS) % FS_BRANCH_ROWS) + (i == 0)])
        return 0;
#endif
    if (!fs_row_on_input[row])
        return i > 0;
    return inner && (FS_NR == 1 || fs_row_realisation[row] < 0 || node->children > 1 ||
                     fs_row_realisation[row] == node->realisation);
}

/* A side of a declared row as the user set it, without its back-off. */
FS_INLINE fs_real fs_user_limit(const fs_ocp *ocp, int row, int upper) {
    return upper ? ocp->upper[row] + ocp->back_off[row][1]
                 : ocp->lower[row] - ocp->back_off[row][0];
}

/* The size of a move of v, but for the states that nothing depends on. */
FS_INLINE fs_real fs_active_norm(const fs_real *d) {
    fs_real active[FS_NV];
    FS_UNROLL
    for (int j = 0; j < FS_NV; j++)
        active[j] = fs_passive[j] ? 0.0 : d[j];
    return fs_norm(FS_NV, active);
}

FS_INLINE fs_real fs_outside(fs_real value, fs_real lower, fs_real upper) {
    return value < lower ? lower - value : value <= upper ? 0.0 : value - upper;
}

/* Returns dx'M dx, with dx = x - centre, and sets product = M dx. */
FS_INLINE fs_real fs_form(const fs_real *centre, const fs_real M[FS_NX][FS_NX], const fs_real *x,
                          fs_real *dx, fs_real *product) {
    for (int j = 0; j < FS_NX; j++)
        dx[j] = x[j] - centre[j];
    for (int j = 0; j < FS_NX; j++)
        product[j] = fs_dot(FS_NX, M[j], dx);
    return fs_dot(FS_NX, dx, product);
}

/* ---- ocp.c ---- */

/* dx'shape dx: at most 1 inside the region. */
FS_INTERNAL fs_real fs_region_form(const fs_target *target, const fs_real *x);

/* Moves the inputs in v to within their bounds and change limits. */
FS_INTERNAL void fs_clamp_inputs(const fs_ocp *ocp, fs_real *v);

/* Gives the inputs that are held at this stage their previous values. */
FS_INTERNAL void fs_hold_inputs(int stage, fs_real *v);

/* u = the terminal law at the state in v, within the input bounds. */
FS_INTERNAL void fs_terminal_law(const fs_ocp *ocp, int realisation, fs_real *v);

#endif
