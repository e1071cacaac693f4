/* A quadratic programme on the tree, and the solvers for it.
 *
 *   minimise    sum of probability * (d'H d / 2 + q'd + sum over rows of weight * violation)
 *   subject to  (state part of d) = J (the parent's d) + b,  the root's being given
 *
 * A row with a `bend` also costs half of that times the squared violation.
 * A row is violated by as much as it lies outside [lower, upper]. Only an infinite weight makes it
 * a constraint, and only input bounds have one, so the QP always has a feasible point.
 *
 * Data and multipliers of a node are per unit of its probability. They are then of one size on
 * every node, and one tolerance serves all. */
#ifndef FS_QP_H
#define FS_QP_H

#include "../base/timer.h"
#include "../model/tree.h"
#include "storage.h"

typedef struct {
    fs_symmetric H;
    fs_real J[FS_EDGE_ROWS][FS_NS];
    fs_real C[FS_SOME(FS_NC)][FS_NC > 0 ? FS_NV : 1];
    fs_real q[FS_NV], b[FS_NX];
    fs_real lower[FS_NROW], upper[FS_NROW];
} fs_qp_node;

/* A Hessian that needs no more shift than this is not indefinite. */
#define FS_SINGULAR FS_EITHER(1e-6, 1e-4)

/* An interior point need not know of a bound this far away. The active set sees all of them. */
#define FS_DISTANT 1e4

/* Rounding turns a held row's stiffness into an error in the curvature of all others. */
#define FS_MOST_STIFFNESS FS_EITHER(1e12, 1e7)

/* The weight of a row that has a bend alone. It is never held, but free or violated. */
#define FS_NO_WEIGHT 1e-30

/* Where a row stands. A held row is on its bound; a violated one pulls with its whole weight. */
enum { FS_BELOW = -2, FS_AT_LOWER, FS_FREE, FS_AT_UPPER, FS_ABOVE };

typedef struct {
    fs_real d[FS_NV], lambda[FS_NX];
    fs_real mu[FS_NROW]; /* positive at an upper bound */
    signed char side[FS_NROW], shown_side[FS_NROW];
} fs_qp_step;

/* The Riccati kernel sees a row as the cost  stiffness * value^2 / 2 + force * value. */
typedef struct {
    fs_symmetric M;         /* input rows: triangular factor; state block: value Hessian */
    fs_real inverse[FS_NU]; /* of the pivots */
    fs_real r[FS_NV];       /* the gradient after the same elimination */
    fs_real stiffness[FS_NROW], force[FS_NROW];
    int stale; /* M must be computed again */
#if FS_UPDATES
    int changed;           /* some rows' stiffness is not what M holds */
    fs_real held[FS_NROW]; /* which is this */
#endif
} fs_factor;

/* One side of a row under a barrier, at every node; see barrier.h. Where it takes no part, all is
 * zero. Of push and rest only the smaller is kept, the rest with a minus sign; the other follows
 * from it without loss of digits. */
#define FS_GROUPED_NODES ((FS_MAX_NODES + FS_MOST_LANES - 1) / FS_MOST_LANES * FS_MOST_LANES)
typedef struct {
    fs_real slack[FS_GROUPED_NODES], excess[FS_GROUPED_NODES], smaller[FS_GROUPED_NODES];
} fs_stored_side;
typedef fs_stored_side fs_barriers[FS_NROW][2]; /* the lower side, then the upper */

/* Changes of rank one on their way to the root; see updates.h. More would cost as much as new
 * factors. They are multiplied four at a time. */
#define FS_MOST_UPDATES ((FS_NX + 7) / 8 * 4)
typedef struct {
    fs_real w[FS_MOST_UPDATES][FS_NV], state[FS_MOST_UPDATES][FS_NX], sign[FS_MOST_UPDATES];
} fs_updates;

#if FS_HPIPM
#include "hpipm.h"
#endif

typedef struct {
    const fs_tree *tree;
    fs_real root[FS_NX];
    fs_real weight[FS_NROW];
#if FS_QUADRATIC
    fs_real bend[FS_NROW];
#endif
    fs_real elastic;             /* the weight of the rows that stand for constraints */
    fs_real resolution[FS_NROW]; /* a smaller violation does not count */
    fs_real stiffness[FS_NROW];  /* of a held row; in single precision, the active set raises it */
    fs_real shift, last_shift;   /* times `unit`, added to H's diagonal; the last one needed */
    /* 1, or less for a variable whose cost is far lighter than the others'. Whatever counts as
     * small beside the cost is measured in it. */
    fs_real unit[FS_NV], lightest;
    int rough;      /* the factors may lose digits: nothing will be called solved on their word */
    fs_timer timer; /* a solve gives up once it is late */
    fs_real product[FS_NX][FS_NS];
#if FS_UPDATES
    fs_updates updates;
#endif
    fs_qp_node node[FS_MAX_NODES];
    fs_qp_step step[FS_MAX_NODES];
    fs_factor factor[FS_MAX_NODES];
    /* Room for an fs_barriers, which the owner lends. Nothing in it outlasts a solve. */
    fs_stored_side (*barrier)[2];
#if FS_HPIPM
    fs_interior interior;
#endif
} fs_qp;

FS_INLINE fs_real fs_qp_row(const fs_qp_node *node, int row, const fs_real *d) {
    return FS_NC == 0 || row < FS_NB ? d[fs_bounded[row]] : fs_dot(FS_NV, node->C[row - FS_NB], d);
}

FS_INLINE fs_real fs_qp_slope(const fs_qp_node *node, int j, int k) {
    return j < FS_EDGE_ROWS ? node->J[j][k] : k == fs_remembered[j - FS_NY];
}

/* Row j of J times d. The rows of the previous inputs only pick an input. */
FS_INLINE fs_real fs_qp_edge(const fs_qp_node *node, int j, const fs_real *d) {
    return j < FS_NY ? fs_dot(FS_NS, node->J[j], d) : d[fs_remembered[j - FS_NY]];
}

/* A soft limit that holds between the nodes shares its price out over its rows. */
#if FS_BETWEEN && FS_SHARES_PRICES
#define FS_PRICE_SHARE(row) fs_price_share[row]
#else
#define FS_PRICE_SHARE(row) 1.0
#endif

/* The samples that a soft row stands for: the stage that begins at the node, or that ends there. */
FS_INLINE fs_real fs_row_samples(const fs_qp *qp, int i, int row) {
#if FS_GRID
    if (i >= !fs_row_on_input[row] && !fs_row_final[row] &&
        fs_row_soft[row] + fs_row_quadratic[row] > 0.0)
        return FS_PRICE_SHARE(row) * fs_grid[qp->tree->node[i].stage - !fs_row_on_input[row]];
#endif
    (void)qp, (void)i, (void)row;
    return FS_PRICE_SHARE(row);
}

FS_INLINE fs_real fs_weight(const fs_qp *qp, int i, int row) {
    return qp->weight[row] * fs_row_samples(qp, i, row);
}

#if FS_QUADRATIC
#define FS_BEND(qp, i, row) ((qp)->bend[row] * fs_row_samples(qp, i, row))
#else
#define FS_BEND(qp, i, row) 0.0
#endif

/* What a row costs when it is violated by this much. */
FS_INLINE fs_real fs_price(const fs_qp *qp, int i, int row, fs_real violation) {
    const fs_real weight = fs_weight(qp, i, row);
    return (FS_QUADRATIC ? weight + FS_BEND(qp, i, row) * violation / 2.0 : weight) * violation;
}

/* The largest finite weight, and at least 1. Multipliers may get that large. */
FS_INLINE fs_real fs_qp_heaviest(const fs_qp *qp) {
    fs_real heaviest = fs_max(1.0, fs_norm(FS_NROW - FS_NU, qp->weight + FS_NU));
    for (int row = 0; FS_QUADRATIC && row < FS_NROW; row++)
        heaviest = fs_max(heaviest, FS_BEND(qp, 1, row));
    return heaviest;
}

/* v += the rows' gradients times the factors */
FS_INLINE void fs_qp_add_rows(const fs_qp_node *node, fs_real sign, const fs_real *factor,
                              fs_real *v) {
    FS_UNROLL
    for (int row = 0; row < FS_NB; row++)
        v[fs_bounded[row]] += sign * factor[row];
    for (int row = 0; row < FS_NC; row++)
        if (factor[FS_NB + row] != 0.0)
            fs_add(FS_NV, sign * factor[FS_NB + row], node->C[row], v);
}

/* The gradient of one row. */
FS_INLINE void fs_qp_row_slope(const fs_qp_node *node, int row, fs_real *slope) {
    fs_real unit[FS_NROW] = {0.0};
    unit[row] = 1.0;
    memset(slope, 0, FS_NV * sizeof *slope);
    fs_qp_add_rows(node, 1.0, unit, slope);
}

/* ---- riccati.c ---- */

FS_INLINE void fs_riccati_stiffen(fs_factor *factor, int row, fs_real stiffness) {
#if FS_UPDATES
    factor->changed |= factor->stiffness[row] != stiffness;
#else
    factor->stale |= factor->stiffness[row] != stiffness;
#endif
    factor->stiffness[row] = stiffness;
}

/* Fills the input part of d from its state part, with this much of the last solve's feedforward. */
FS_INLINE void fs_substitute(const fs_factor *factor, fs_real feedforward, fs_real *d) {
    FS_UNROLL
    for (int c = FS_NU - 1; c >= 0; c--) {
        const fs_real later = fs_dot(FS_NV - c - 1, FS_ROW(factor->M, c) + c + 1, d + c + 1);
        d[c] = -factor->inverse[c] * (feedforward * factor->r[c] + later);
    }
}

/* Brings the factors up to date where they have changed. Returns 0 if an input pivot is not
 * positive. */
FS_INTERNAL int fs_riccati_factor(fs_qp *qp, fs_real shift);

/* The same, with the least shift from `least` on that works. Returns 0 if none does. */
FS_INTERNAL int fs_riccati_factor_shifted(fs_qp *qp, fs_real least);

/* Solves for d and lambda under the rows' forces. */
FS_INTERNAL void fs_riccati_solve(fs_qp *qp);

/* Fills the input part of d from its state part, by the node's feedback gain. */
FS_INTERNAL void fs_riccati_feedback(const fs_factor *factor, fs_real *d);

/* The first half of a solve, for the nodes from `first` on: their value functions' slopes. */
FS_INTERNAL void fs_riccati_sweep_back(fs_qp *qp, int first);

/* The second half, for one node whose parent has its d. */
FS_INTERNAL void fs_riccati_forward(fs_qp *qp, int i);

/* How d changes with the root state, while the held rows stay held. Writes d alone. */
FS_INTERNAL void fs_riccati_propagate(fs_qp *qp, const fs_real *root);

/* ---- active_set.c ---- */

/* The side of a row with this multiplier and value. */
FS_INTERNAL int fs_row_side(fs_real mu, fs_real value, fs_real lower, fs_real upper,
                            fs_real weight);

/* Makes the kernel hold the rows that `side` says are held, for a factorisation or a solve. */
FS_INTERNAL void fs_active_set_hold(fs_qp *qp);

/* Solves with the sides and multipliers in `step` as a first guess, changing sides at most
 * `exchanges` times; with a negative count they are frozen. Returns 1 at a local solution. */
FS_INTERNAL int fs_active_set_solve(fs_qp *qp, fs_real least_shift, int exchanges);

/* The same, but gives up as soon as the sides look unlikely to settle. */
FS_INTERNAL int fs_active_set_try(fs_qp *qp, fs_real least_shift);

/* ---- interior_point.c and hpipm.c ---- */

enum { FS_INSIDE_ONLY = 1, FS_EXACT };

/* Solves for d, lambda, mu and the sides, with H shifted by at least this much. With `cross`, it
 * tries a start near the multipliers in `step` first, and lets the active set make the solution
 * exact as soon as that can. Returns 0 on failure. */
FS_INTERNAL int fs_interior_solve(fs_qp *qp, fs_real shift, int cross);

#if FS_HPIPM
/* Solves for d, lambda and mu. The kernel must hold the factors of the QP without its rows, which
 * shows it convex. Returns 1 on success. */
FS_INTERNAL int fs_hpipm_solve(fs_qp *qp);
#endif

/* ---- qp.c ---- */

/* How far to go for a QP on which the active set does not settle. */
typedef enum {
    FS_ACTIVE_SET_ONLY,
    FS_IF_CONVEX,        /* the interior point from the guess, unless H has needed a shift */
    FS_FROM_GUESS,       /* the same in any case */
    FS_WHATEVER_IT_TAKES /* and then HPIPM or the interior point from nothing, on a convex QP */
} fs_qp_effort;

/* The active set first, the interior point behind it. `convex` shifts H until the QP has only one
 * minimum. Returns 1 on success, with the kernel factorised for the solution's held rows. */
FS_INTERNAL int fs_qp_solve(fs_qp *qp, fs_real least_shift, int convex, fs_qp_effort effort);

/* Factorises the QP without its rows, shifted until that succeeds. */
FS_INTERNAL int fs_qp_convexify(fs_qp *qp, fs_real least_shift);

#endif
