/* A point of the problem, with what the model gives there. */
#ifndef FS_ITERATE_H
#define FS_ITERATE_H

#include "ocp.h"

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

/* Of a plan, only the points, the rows' values and the cost need be current. */
typedef struct {
    fs_point point[FS_MAX_NODES];
    fs_values values[FS_MAX_NODES];
    /* Set by fs_measure. Sums are weighted by probability. */
    fs_real cost;          /* with the soft rows' penalties */
    fs_real violation;     /* of the hard rows, summed */
    fs_real worst, defect; /* the largest violation of a hard row, and of the dynamics */
    fs_real error;         /* the largest KKT residual */
} fs_iterate;

/* The best plan seen for the present problem: the cheapest that keeps the hard rows, or while
 * there is none, the one that violates them least. It always obeys the model. */
typedef struct {
    enum { FS_NO_PLAN, FS_VIOLATING, FS_FEASIBLE, FS_SOLUTION } kind;
    int refinements; /* of the integrator that it obeys */
    int met_holding; /* the last input, held, has competed with it */
    fs_real cost, violation;
    fs_point point[FS_MAX_NODES];
} fs_incumbent;

FS_INLINE fs_real fs_row_value(const fs_iterate *it, int i, int row) {
    return FS_NC == 0 || row < FS_NB ? it->point[i].v[fs_bounded[row]]
                                     : it->values[i].row[row - FS_NB];
}

#endif
