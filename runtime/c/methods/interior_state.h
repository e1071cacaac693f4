/* What the nonlinear interior point keeps between its iterations. */
#ifndef FS_INTERIOR_STATE_H
#define FS_INTERIOR_STATE_H

#include "constants.h"

/* What the filter compares. Sums are weighted by probability. */
typedef struct {
    fs_real infeasibility; /* the 1-norm of the defects and of the rows' equations */
    fs_real cost;          /* with the excesses' */
    fs_real logs;          /* the objective is cost + barrier * logs */
} fs_filter_point;

typedef struct {
    fs_real barrier; /* the first */
    int iterations;  /* at most; 0 for the method's own limit */
    /* An earlier run has found the problem infeasible so firmly that one more sign will do. */
    int confirms_infeasible;
} fs_interior_options;

typedef struct {
    fs_interior_options options;
    fs_real barrier, last_barrier;
    fs_real moved, last_size;    /* since the last barrier was lowered; of the step before */
    fs_real weight;              /* of the hard rows; infinite until restoration */
    fs_real cost_size;           /* the largest slope of the cost at the start, and at least 1 */
    fs_real least_violation;     /* that restoration has come to */
    fs_real damping;             /* the least shift */
    fs_real certified_violation; /* that a certificate of infeasibility was found at */
    int refuting_left;           /* iterations in which restoration may still refute that */
    int tiny_steps, stalled, stagnant; /* iterations in a row of each kind */
    int simulations;                   /* that have restored the dynamics */
    int raised;                        /* the weight has been */
    int last_falls;                    /* of the last barrier */
    fs_filter_point current;           /* of `now` */
    /* Of `now`, in the infinity norm: the KKT residual but for complementarity, and the largest
     * complementary product. */
    fs_real residual, most_product;
    fs_real pairs; /* the number of those products, by probability */
    fs_real largest_multiplier, largest_hard_multiplier; /* of the rows but the input bounds */
    fs_real defect_share; /* the share of the defects that a full step is to close */
    /* Of the Newton step. */
    fs_real size, longest, longest_dual, slope;
    fs_real least_infeasibility, most_infeasibility; /* where the filter's rules change */
    int indefinite;                                  /* a Hessian has been */

    int entries;
    fs_real filter_infeasibility[FS_FILTER_SIZE], filter_objective[FS_FILTER_SIZE];
} fs_interior_state;

#endif
