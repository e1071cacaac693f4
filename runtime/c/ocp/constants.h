/* The constants of the QP subproblem, and those of ocp/ that the layers above use too. Lengths are
 * in scaled units. */
#ifndef FS_OCP_CONSTANTS_H
#define FS_OCP_CONSTANTS_H

#include "../base/base.h"

/* A smaller violation of a row does not count. */
#define FS_RESOLUTION FS_EITHER(1e-10, 1e-6)
/* What a simulation may violate and count as feasible, as a share of the tolerance. */
#define FS_STRICT FS_EITHER(1e-2, 1e-1)
/* The region's form at its edge; half of the excess is the tolerance on the radius. */
#define FS_REGION_EDGE (1.0 + FS_EITHER(2e-6, 2e-3))
/* What a unit of violation weighs against the cost, among simulations to start from. */
#define FS_VIOLATION_PRICE 10.0
/* A simulation that stays this near an iterate may use the iterate's matrices. */
#define FS_NEAR_SIMULATION 0.05
/* Costs that differ by no more tolerances than this are equal, and the solution is kept. */
#define FS_COST_MARGIN FS_EITHER(10.0, 1.0)

/* The hard rows' weight in the SQP lies between these: above most multipliers, and where the cost
 * still has digits beside it. */
#define FS_LEAST_ELASTIC 1e2
#define FS_MOST_ELASTIC 1e6
/* It rises by this factor, so that two rises reach the highest. */
#define FS_ELASTIC_GROWTH 100.0
/* It starts at this multiple of the start's multipliers or more, so that the penalty is exact. */
#define FS_ELASTIC_MARGIN 2.0
/* A held row is this stiff, times the root of the heaviest weight, so that it hardly gives. */
#define FS_STIFFNESS FS_EITHER(1e8, 10.0)
/* A variable that weighs less gets a unit of its own, or the tolerance would hide its cost. */
#define FS_LIGHT 1e-4
/* Under this weight, which is rounding, it has no cost at all. */
#define FS_WEIGHTLESS 1e-18
/* From this value of its form, at half its radius, the region's curvature matters to a leaf. */
#define FS_NEAR_REGION_EDGE 0.25

/* Substeps that the design chose are added to as soon as an edge's error matters. Given ones define
 * the model, and are refused only when they are plainly wrong. */
#define FS_REFINE_ABOVE 2e-4
#define FS_REFUSE_ABOVE (FS_REFINEMENTS ? 5e-3 : 5e-2)

#endif
