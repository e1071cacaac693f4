/* The constants of the methods. Lengths and costs are in scaled units.
 *
 * NW is Nocedal and Wright (2006), and WB is Wächter and Biegler (2006). Their symbols say what
 * a constant is for; its value may differ from theirs. */
#ifndef FS_METHODS_CONSTANTS_H
#define FS_METHODS_CONSTANTS_H

#include "../ocp/constants.h"

/* ---- Shared by several methods ---- */

/* Either SQP ends after so many iterations, which is far more than a solve that converges takes. */
#define FS_SQP_ITERATIONS 300
/* A step must gain this share of what is predicted: NW's c1, and the ratio test's eta. */
#define FS_SUFFICIENT_DECREASE 1e-4
/* One linearisation is trusted for a step up to this size. */
#define FS_LINEAR_REACH 0.5
/* A violation that keeps this share of its size has not fallen. */
#define FS_NO_DECREASE 0.999
/* After a failed step, the Hessian's damping is at least this, so that the next step differs. */
#define FS_RECOVERY_DAMPING 1e-4
/* It grows by this factor with each further failure, so that few are needed. */
#define FS_RECOVERY_GROWTH 100.0

/* ---- Termination ---- */

/* A step of so many tolerances is as good as none. */
#define FS_STEP_TOLERANCES 10.0
/* At a residual of so many tolerances, steps that do not shrink show a flat minimum. */
#define FS_FLAT_RESIDUAL FS_EITHER(1e-4, 3e-2)
/* An SQP step that keeps this share of the last one's size has not shrunk. */
#define FS_SQP_STAGNATION 0.5
/* A held row with a smaller multiplier is only weakly active. */
#define FS_WEAK_MULTIPLIER FS_EITHER(1e-9, 1e-6)
/* These are mu and epsilon in the reduced-precision rule of Wan et al. (2011). */
#define FS_RPS_STEEPNESS 1.5
#define FS_RPS_PRECISION 1e-6
/* Under max_iterations, passes over the tree are limited too, far above what a hard QP takes. */
#define FS_FIRST_PASSES 500
#define FS_PASSES_PER_ITERATION 150

/* ---- SQP: when it hands over ---- */

/* Beyond so many iterations, the interior point is likely to be faster. */
#define FS_FALLBACK_ITERATIONS 30
/* From the interior point's solution, Newton's method needs fewer than these. */
#define FS_FINISHING_ITERATIONS 10
/* Once a feasible plan is known, only so many are spent on a better start for the feasible SQP. */
#define FS_PHASE_ONE_ITERATIONS 6
/* So many short steps, or QPs that cannot keep the hard rows, show that the start is too far. */
#define FS_MOST_POOR_STEPS 3
/* A step length under this counts as short. */
#define FS_SHORT_STEP 0.1
/* So many passes in a row may change the QP but not the iterate, which bounds every retry. */
#define FS_IDLE_PASSES 40
/* Under this defect, a cold start is near enough for its QP to be a guide. */
#define FS_NEAR_START_DEFECT 0.3
/* So it is if the dynamics' slopes at the plan's ends, times the horizon, differ by less. */
#define FS_MILDLY_NONLINEAR 2.0
/* With so many stages in the integrator, a linearisation costs more than a hard QP. */
#define FS_COSTLY_STAGES 16
/* A QP leaves half of so many passes unused, in which the interior point can make an iteration. */
#define FS_PASSES_WORTH_SHARING 300

/* ---- SQP: reuse of the matrices, as in the chord method ---- */

/* A node that has moved less keeps its matrices, which hardly slows convergence. */
#define FS_DRIFT 2e-3
/* Data that move at every sample move the whole plan, so more is allowed then. */
#define FS_MOVING_DRIFT 1e-2
/* All of a short plan moves at every sample. */
#define FS_SHORT_PLAN_DRIFT 3e-2
/* A step that keeps this share of the last one's size shows that the matrices are too old. */
#define FS_SLOW_CONTRACTION 0.05
/* They may then have drifted by this share of the step, which makes convergence superlinear. */
#define FS_DRIFT_PER_STEP 0.01

/* ---- SQP: Levenberg-Marquardt damping, infeasibility and saddle points ---- */

/* A line search that ends under this length, within FS_LINEAR_REACH, shows a poor Hessian. */
#define FS_DAMPED_LENGTH 0.2
/* The damping starts here, and is dropped below it, where it no longer changes a step. */
#define FS_SQP_LEAST_DAMPING 1e-5
/* It grows by the first after such a step, and falls faster, by the second, after a full one. */
#define FS_SQP_DAMPING_GROWTH 6.0
#define FS_SQP_DAMPING_FALL 10.0
/* At this multiple of the hard rows' weight, it leaves no step worth trying. */
#define FS_SQP_MOST_DAMPING 1e6
/* The linearised rows are believed once the defects are under this share of the violation. */
#define FS_DEFECT_PER_VIOLATION 1e-2
/* A larger step under a larger shift of the Hessian may still be on its way to feasibility. */
#define FS_INFEASIBLE_STEP 1e-2
#define FS_INFEASIBLE_SHIFT 1.0
/* A saddle point is left by a perturbation of this size, from which the SQP still converges. */
#define FS_SADDLE_PERTURBATION 0.025
/* One pattern may miss the directions of negative curvature, so there are several. */
#define FS_SADDLE_PERTURBATIONS 3

/* ---- SQP: line search ---- */

/* A penalty is exact only above the multipliers, so it is kept at this multiple of them. */
#define FS_PENALTY_MARGIN 1.5
/* Smaller multipliers count as this, so that infeasibility is never free. */
#define FS_LEAST_MULTIPLIER 1e-4
/* The merit function is known to this relative accuracy. */
#define FS_MERIT_ROUNDING FS_EITHER(1e-14, 1e-6)
/* So many full steps need no decrease; the Maratos effect seldom lasts longer (NW 15.6). */
#define FS_WATCHDOG_STEPS 3
/* A second-order correction that needs more exchanges of the active set is not a small one. */
#define FS_CORRECTION_EXCHANGES 3
/* Interpolation shortens a step by a factor between these, which safeguards it (NW 3.5). */
#define FS_LEAST_BACKTRACK 0.2
#define FS_MOST_BACKTRACK 0.5
/* Under this step length, the direction is at fault. */
#define FS_SQP_LEAST_LENGTH 1e-6

/* ---- Interior point: the start ---- */

/* A run ends after so many iterations; the hardest cold starts take a few hundred. */
#define FS_INTERIOR_ITERATIONS 500
/* The start lies this far inside its bounds: WB's kappa_1. */
#define FS_BOUND_PUSH 1e-2
/* The first inputs are perturbed by this much, since Newton's method never leaves a symmetry. */
#define FS_ASYMMETRY 1e-3
/* A hard bound's slack starts at no less than this, which only keeps it positive. */
#define FS_LEAST_SLACK FS_EITHER(1e-14, 1e-7)
/* Bounds are relaxed by at most this, so that there is an inside (WB 3.5). */
#define FS_BOUND_RELAXATION (10.0 * FS_RESOLUTION)

/* ---- Interior point: the barrier parameter ---- */

/* It is lowered at an error of this multiple of itself: WB's kappa_epsilon. */
#define FS_BARRIER_SOLVED 10.0
/* It falls to no more than this share: WB's kappa_mu. */
#define FS_BARRIER_FALL 0.2
/* It falls to no less than this share, so that the iterate can follow. */
#define FS_STEEPEST_BARRIER_FALL 1e-3
/* It ends at so many tolerances, where it hardly moves the solution. */
#define FS_LAST_BARRIER FS_EITHER(1e-4, 1e-2)
/* While that moves a light part of the cost, it falls on by this factor, at most so many times. */
#define FS_LAST_BARRIER_FALL 1e-2
#define FS_LAST_BARRIER_FALLS 5
/* A complementary product is known to this share of the largest multiplier. */
#define FS_PRODUCT_ROUNDING FS_EITHER(1e-15, 1e-6)

/* ---- Interior point: the Newton step ---- */

/* The dual regularisation of an equality, WB's delta_c, lets equalities be redundant. */
#define FS_COMPLIANCE FS_EITHER(1e-9, 1e-5)
/* That of an inequality bounds its stiffness, so that the factors keep some digits. */
#define FS_SIDE_COMPLIANCE FS_EITHER(1e-11, 1e-6)
/* This times the barrier parameter keeps a one-sided row from running away: WB's kappa_d. */
#define FS_LINEAR_DAMPING 1e-4
/* The fraction-to-the-boundary rule leaves a share between these: rounding, and 1 - tau_min. */
#define FS_LEAST_TO_BOUNDARY FS_EITHER(1e-8, 1e-4)
#define FS_MOST_TO_BOUNDARY 0.01
/* A complementary product stays within this factor of the barrier parameter: WB's kappa_Sigma. */
#define FS_CENTRALITY 1e10
/* A product of slacks has its logarithm taken at this size, well before it overflows. */
#define FS_LARGE_PRODUCT FS_EITHER(1e150, 1e12)

/* ---- Interior point: Levenberg-Marquardt damping, and Byrd and Omojokun's relaxation ---- */

/* A step that is cut to this share of the longest shows that the model is no guide that far. */
#define FS_CUT_SHORT 0.2
/* The damping is then this multiple of the last shift, or at most of the objective's slope. */
#define FS_INTERIOR_DAMPING_GROWTH 10.0
/* It starts at the first of these, and is dropped under the second, where it changes no step. */
#define FS_INTERIOR_FIRST_DAMPING 1e-6
#define FS_INTERIOR_LEAST_DAMPING 1e-7
/* It falls, and the share of the defects to close changes, by a trust region's usual factor. */
#define FS_RELAXATION_FACTOR 4.0
/* A step closes at least this share of the defects, so that feasibility still improves. */
#define FS_LEAST_DEFECT_SHARE 0.01

/* ---- Interior point: the filter ---- */

/* A full filter forgets its oldest entry, since there is no heap. */
#define FS_FILTER_SIZE 8
/* These are the margins: WB's gamma_theta, and one value for gamma_phi and eta_phi. */
#define FS_FILTER_MARGIN 1e-5
#define FS_FILTER_ARMIJO 1e-8
/* These are the exponents in the switching condition: WB's s_phi and s_theta. */
#define FS_SWITCH_SLOPE 2.3
#define FS_SWITCH_INFEASIBILITY 1.1
/* These times the first infeasibility are WB's theta_min and theta_max. */
#define FS_LEAST_INFEASIBILITY 1e-4
#define FS_MOST_INFEASIBILITY 1e2
/* These limit the second-order corrections and say how much each must gain: p_max, kappa_soc. */
#define FS_CORRECTIONS 4
#define FS_CORRECTION_DECREASE 0.9
/* Under a step of this size, restoration takes over: WB's alpha_min. */
#define FS_FILTER_LEAST_STEP 1e-7
/* Each stage's cost is known to the first, and the objective to so many times that (WB 3.10). */
#define FS_FILTER_ROUNDING FS_EITHER(1e-15, 1e-7)
#define FS_OBJECTIVE_ROUNDINGS 10.0

/* ---- Interior point: restoration and infeasibility ---- */

/* It begins after so many step lengths in a row under the first, which would never arrive. */
#define FS_TINY_LENGTH 1e-2
#define FS_TINY_STEPS 10
/* It also begins at a shift of this multiple of the objective's slope: the multipliers diverge. */
#define FS_DIVERGING_SHIFT 1e5
/* The hard rows then weigh this multiple of the cost's slope: WB's rho. */
#define FS_RESTORING_WEIGHT 1e3
/* The weight rises once by this factor, in case a feasible plan has larger multipliers. */
#define FS_RESTORING_WEIGHT_GROWTH 1e3
/* A multiplier at this share of the weight belongs to a row that stays violated. */
#define FS_SATURATED_MULTIPLIER 0.9
/* The residual is then relative to the weight, and may be this much larger. */
#define FS_RESTORING_RESIDUAL 10.0
/* The inputs start this far inside their bounds, which is less than at first, to keep the plan. */
#define FS_RESTORING_BOUND_PUSH (0.1 * FS_BOUND_PUSH)
/* At a feasible point, damping up to this multiple of the weight is tried in its place. */
#define FS_RESTORING_MOST_DAMPING 1e4
/* The dynamics are restored by simulation only so many times, lest the run cycle. */
#define FS_SIMULATIONS 4
/* A violation is judged only after a step under this size, when the iterate has come to rest. */
#define FS_SETTLED_STEP 0.1
/* A certificate of infeasibility stands if so many iterations leave this share of the violation. */
#define FS_REFUTING_ITERATIONS 20
#define FS_REFUTING_DECREASE 0.1
/* Restoration has stalled after so many iterations without a decrease. */
#define FS_STALLED_ITERATIONS 60

/* ---- Interior point: the end ---- */

/* Under this residual, the Hessian has to be exact, and the SQP may finish a run that fails. */
#define FS_NEARLY_SOLVED 1e-3
/* The Hessian is also exact within so many tolerances, which matters if they are loose. */
#define FS_NEAR_TOLERANCES 1e2
/* A step that keeps this share of the last one's size has not shrunk. */
#define FS_INTERIOR_STAGNATION 0.9
/* With a light variable or in single precision, only so many such steps show a flat minimum. */
#define FS_STAGNANT_STEPS 4
/* From this near a solution, Newton's method no longer strays. */
#define FS_SAME_BASIN 0.05

/* ---- Feasible SQP ---- */

/* The first radius lets an input cross its range in a few steps. */
#define FS_FIRST_RADIUS 0.25
/* Under this radius, rounding decides the ratio test. */
#define FS_LEAST_RADIUS FS_EITHER(1e-10, 1e-6)
/* The radius shrinks under the first ratio, by the third, and doubles over the second (NW 4.1). */
#define FS_POOR_RATIO 0.25
#define FS_GOOD_RATIO 0.75
#define FS_RADIUS_FALL 0.25
/* It shrinks from the size of the step, but from no less than this share of itself. */
#define FS_LEAST_RADIUS_SHARE 0.01
/* A step over the first share of the radius is on the boundary; under the second it is inside. */
#define FS_ON_RADIUS 0.9
#define FS_INSIDE_RADIUS 0.5
/* A refused step is shortened so many times within its iteration, so a budget of one moves. */
#define FS_SHORTENINGS 8
/* A simulation that crosses a row gets so many corrections, of so many exchanges each. */
#define FS_FEASIBLE_CORRECTIONS 8
#define FS_FEASIBLE_EXCHANGES 5
/* An iterate may violate a row by so many tolerances, which leaves room for those after it. */
#define FS_FEASIBLE_VIOLATION FS_EITHER(1e-4, 2e-2)
/* The hard rows weigh at least this, so that the QP does not trade them for cost. */
#define FS_FEASIBLE_ELASTIC 1e4
/* A simulation's cost is known to this relative accuracy. */
#define FS_COST_NOISE FS_EITHER(1e-12, 1e-5)
/* Within that noise, a step of so many tolerances is taken if it lessens the violation. */
#define FS_NOISY_STEP_TOLERANCES 1e2

/* ---- Path following ---- */

/* No other QP solver stands behind the active set here, so it gets more exchanges than usual. */
#define FS_PATH_EXCHANGES 20
/* After so many halvings of the step, a full solve is cheaper. */
#define FS_PATH_HALVINGS 5

#endif
