/* The constants of the search and its runs. Lengths and costs are in scaled units. */
#ifndef FS_SOLVE_CONSTANTS_H
#define FS_SOLVE_CONSTANTS_H

#include "../base/base.h"

/* ---- The first barrier parameter of a run ---- */

/* This keeps a start that is nearly right where it is. */
#define FS_WARM_BARRIER 1e-4
/* Cold starts take turns with these, so that two that agree have come by different paths. */
#define FS_LOW_BARRIER 1e-3
#define FS_MEDIUM_BARRIER 3e-2
#define FS_HIGH_BARRIER 1.0
/* After an infeasible run, this draws a plan away from all its limits before the cost counts. */
#define FS_CENTRING_BARRIER 10.0

/* ---- Multistart ---- */

/* Costs that differ by less than this, relatively, belong to one minimum. */
#define FS_SAME_MINIMUM FS_EITHER(1e-5, 2e-4)
/* The search ends when so many runs agree, on a cost or that there is no feasible plan. */
#define FS_AGREEING 2
/* More have to agree on a violation that may be least only locally. */
#define FS_AGREEING_LOCALLY_INFEASIBLE 5
/* A later start may take so many iterations more than the first did; longer runs seldom gain. */
#define FS_EXTRA_ITERATIONS 50
/* Warm solves between two cold starts back off from the first to the second, to cost little. */
#define FS_FIRST_WAIT 4
#define FS_LONGEST_WAIT 1024
/* A plan that ends this near its target has nowhere better to go. */
#define FS_ON_TARGET 0.01

/* ---- The start with swinging inputs ---- */

/* The amplitude is enough to leave the basin of the input held. */
#define FS_SWING 0.3
/* From input to input, the frequency grows by the golden ratio, so that no two keep in step. */
#define FS_SWING_FREQUENCY 0.618
/* The phase grows too, so that they do not begin alike. */
#define FS_SWING_PHASE 0.3

/* ---- Which method runs ---- */

/* In fewer iterations than these, the interior point may not get anywhere. */
#define FS_INTERIOR_BUDGET 100
/* If our SQP moves acados's first input by more, the answer is reported as ours. */
#define FS_ACADOS_AGREES 1e-4

#endif
