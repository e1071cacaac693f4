/* What the nonlinear interior point keeps between its iterations. */
#ifndef FS_INTERIOR_STATE_H
#define FS_INTERIOR_STATE_H

#define FS_FILTER_SIZE 8

/* What the filter compares. Sums are weighted by probability. */
typedef struct {
    double infeasibility; /* the 1-norm of the defects and of the rows' equations */
    double cost;          /* with the excesses' */
    double logs;          /* the objective is cost + barrier * logs */
} fs_standing;

typedef struct {
    double barrier, last_barrier;
    double moved, last_size; /* since the last barrier was lowered; of the step before */
    double weight;           /* of the hard rows; infinite until restoration */
    double cost_size;        /* the largest slope of the cost at the start, and at least 1 */
    double record;           /* the least violation that restoration has come to */
    double damping;          /* the least shift */
    double proven;           /* the violation that the multipliers showed to be out of reach */
    int blocked, simulations, raised, grace, rounds, stagnant,
        circled;          /* counts, each towards a limit */
    fs_standing standing; /* of `now` */
    /* Of `now`, in the infinity norm: the KKT residual but for complementarity, and the largest
     * complementary product. */
    double residual, most_product;
    double pairs, heaviest; /* the products, by probability; the largest hard row's multiplier */
    double strongest;       /* of all rows' multipliers */
    double closure;         /* the share of the defects that a full step is to close */
    /* Of the Newton step. */
    double size, longest, longest_dual, slope;
    double least_infeasibility, most_infeasibility;          /* where the filter's rules change */
    int indefinite;                                          /* a Hessian has been */
    enum { FS_UNDECIDED, FS_JOINS_BEST, FS_DEARER } rivalry; /* why a run was cut short */
    int entries;
    double filter_infeasibility[FS_FILTER_SIZE], filter_objective[FS_FILTER_SIZE];
} fs_interior_state;

#endif
