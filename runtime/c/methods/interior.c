/* A primal-dual interior point for the nonlinear programme (Wächter and Biegler 2006), whose Newton
 * systems the tree Riccati kernel solves. Positive input pivots mean the right inertia. */
#include "interior.h"

/* The largest slope that the objective should have. */
FS_INLINE fs_real fs_objective_size(const fs_interior_state *ip) {
    return fs_restoring(ip) ? ip->weight : ip->cost_size;
}

/* Whether the complementary products have come down to the barrier, or to rounding. */
FS_INLINE int fs_is_central(const fs_interior_state *ip) {
    return ip->most_product <= fs_max((1.0 + FS_BARRIER_SOLVED) * ip->barrier,
                                      FS_PRODUCT_ROUNDING * fs_max(1.0, ip->largest_multiplier));
}

/* The residual is relative to the multipliers, which in restoration are as large as the weight. */
static int fs_barrier_solved(const fs_workspace *w, const fs_interior_state *ip) {
    const fs_real room = FS_BARRIER_SOLVED * ip->barrier;
    const fs_real unit = fs_restoring(ip) ? FS_RESTORING_RESIDUAL / ip->weight : 1.0;
    return fs_is_central(ip) && ip->residual <= fs_max(unit * room, w->settings->tolerance);
}

/* Lowers the barrier while its problem is solved. Returns 0 if that shows the rows infeasible. */
static int fs_lower_barrier(fs_workspace *w, fs_interior_state *ip) {
    while (ip->barrier > ip->last_barrier && fs_barrier_solved(w, ip)) {
        if (fs_violation_stays(w, ip))
            return fs_raise_weight(w, ip);
        const fs_real unit = fs_restoring(ip) ? ip->weight / FS_RESTORING_WEIGHT : 1.0;
        /* A flat cost has small residuals far from the solution, where a low barrier would jam. */
        const fs_real fall = fs_clamp(fs_max(sqrt(ip->barrier / unit), ip->size),
                                      FS_STEEPEST_BARRIER_FALL, FS_BARRIER_FALL);
        ip->barrier = fs_max(fall * ip->barrier, ip->last_barrier);
        ip->entries = 0;
    }
    return 1;
}

/* A step that the filter cut short leads to a damped one that closes less of the defects, as in
 * Byrd and Omojokun's trust region. A whole step undoes that. */
static void fs_adapt_steps(const fs_workspace *w, fs_interior_state *ip, fs_real length,
                           fs_real longest) {
    if (length < FS_CUT_SHORT * longest) {
        ip->damping = fs_clamp(FS_INTERIOR_DAMPING_GROWTH * w->qp.shift, FS_INTERIOR_FIRST_DAMPING,
                               FS_INTERIOR_DAMPING_GROWTH * fs_objective_size(ip));
        if (ip->current.infeasibility > ip->least_infeasibility)
            ip->defect_share =
                fs_max(FS_LEAST_DEFECT_SHARE, ip->defect_share / FS_RELAXATION_FACTOR);
    } else if (length >= longest) {
        ip->damping =
            ip->damping > FS_INTERIOR_LEAST_DAMPING ? ip->damping / FS_RELAXATION_FACTOR : 0.0;
        ip->defect_share = fs_min(1.0, FS_RELAXATION_FACTOR * ip->defect_share);
    }
}

/* Whether the multipliers have grown into a Farkas certificate for the linearised hard rows. */
static int fs_certifies_infeasibility(fs_workspace *w, fs_interior_state *ip) {
    if (fs_restoring(ip) || ip->largest_hard_multiplier <= FS_RESTORING_WEIGHT * ip->cost_size ||
        !fs_rows_out_of_reach(w))
        return 0;
    fs_measure(w, w->now);
    ip->certified_violation = w->now->worst;
    ip->refuting_left = FS_REFUTING_ITERATIONS;
    return 1;
}

/* Whether restoration has had its iterations since that certificate, and has not refuted it. */
static int fs_certificate_stands(fs_workspace *w, fs_interior_state *ip) {
    if (ip->refuting_left == 0 || --ip->refuting_left > 0)
        return 0;
    fs_measure(w, w->now);
    return w->now->worst > FS_REFUTING_DECREASE * ip->certified_violation;
}

/* Whether restoration has long failed to lessen its objective. */
static int fs_restoration_stalls(fs_interior_state *ip) {
    const fs_real weighed = ip->current.cost / ip->weight + ip->current.infeasibility;
    if (!fs_restoring(ip) || ip->largest_hard_multiplier < FS_SATURATED_MULTIPLIER * ip->weight ||
        weighed < FS_NO_DECREASE * ip->least_violation) {
        ip->least_violation = fs_restoring(ip) ? weighed : INFINITY;
        ip->stalled = 0;
    }
    return ip->stalled++ > FS_STALLED_ITERATIONS;
}

static int fs_needs_restoration(const fs_workspace *w, fs_interior_state *ip, fs_real length) {
    const int tiny = length < FS_TINY_LENGTH && ip->current.infeasibility > ip->least_infeasibility;
    ip->tiny_steps = tiny ? ip->tiny_steps + 1 : 0;
    return length == 0.0 || w->qp.shift > FS_DIVERGING_SHIFT * fs_objective_size(ip) ||
           ip->tiny_steps >= FS_TINY_STEPS;
}

/* Whether the iterate solves the last barrier problem, given the Newton step from it. At a flat
 * minimum the steps stop shrinking; so they may for a while in a variable that the residual hardly
 * sees. */
static int fs_at_last_barrier(const fs_workspace *w, fs_interior_state *ip) {
    const fs_real tolerance = w->settings->tolerance;
    const int near =
        ip->barrier <= ip->last_barrier && ip->residual <= tolerance && fs_is_central(ip);
    ip->stagnant =
        near && ip->size >= FS_INTERIOR_STAGNATION * ip->last_size ? ip->stagnant + 1 : 0;
    ip->last_size = ip->size;
    const int allowed = FS_SINGLE || w->qp.lightest < 1.0 ? FS_STAGNANT_STEPS : 0;
    const int damped = FS_SINGLE && ip->damping > FS_SINGULAR;
    return near &&
           ((ip->size <= FS_STEP_TOLERANCES * tolerance && !damped) || ip->stagnant > allowed);
}

/* No barrier is small beside every part of a cost, so it is lowered until the solution stands
 * still. Returns 0 once it does. */
static int fs_lower_last_barrier(fs_workspace *w, fs_interior_state *ip) {
    const fs_real lightest = w->qp.lightest;
    fs_weigh_variables(w);
    const fs_real fall = fs_min(w->qp.lightest / lightest, FS_LAST_BARRIER_FALL);
    if (ip->last_falls == FS_LAST_BARRIER_FALLS ||
        (ip->last_falls > 0 && ip->moved <= FS_STEP_TOLERANCES * w->settings->tolerance &&
         fall == FS_LAST_BARRIER_FALL))
        return 0;
    ip->last_falls++;
    ip->last_barrier *= fall;
    ip->moved = 0.0;
    ip->last_size = INFINITY;
    return 1;
}

/* Whether the run is sure to end at the best solution known. */
static FS_COMPACT int fs_joins_incumbent(const fs_workspace *w, const fs_interior_state *ip) {
    fs_real apart = 0.0;
    if (w->best.kind != FS_SOLUTION || w->qp.shift > fs_max(ip->damping, FS_SINGULAR))
        return 0;
    for (int i = 0; i < w->ocp->tree.nodes && apart < FS_SAME_BASIN; i++) {
        const fs_real *v = w->now->point[i].v, *best = w->best.point[i].v;
        apart = fs_max(apart, i < w->ocp->tree.inner ? fs_distance(FS_NV, v, best)
                                                     : fs_distance(FS_NX, v + FS_NU, best + FS_NU));
    }
    return apart < FS_SAME_BASIN;
}

/* Iterates until the last barrier problem is solved, or says why not. */
static FS_APART fs_exit fs_follow_barrier(fs_workspace *w, fs_interior_state *ip, int limit) {
    ip->last_barrier = FS_LAST_BARRIER * w->settings->tolerance * w->qp.lightest;
    ip->last_size = INFINITY;
    for (int left = limit; left > 0; left--) {
        if (!isfinite(ip->residual + ip->current.cost))
            return FS_NO_PROGRESS;
        if (fs_out_of_passes(&w->qp.timer))
            return FS_OUT_OF_BUDGET;
        if (!fs_lower_barrier(w, ip))
            return FS_LOCALLY_INFEASIBLE;
        if (!fs_newton_direction(w, ip, ip->damping)) {
            if (!fs_qp_convexify(&w->qp, 0.0) || !fs_restore(w, ip))
                return FS_NO_PROGRESS;
            continue;
        }
        ip->indefinite |= w->qp.shift > fs_max(ip->damping, FS_SINGULAR);
        w->nonconvex |= ip->indefinite;
        w->result.residual = fs_max(ip->residual, ip->most_product);
        if (fs_at_last_barrier(w, ip)) {
            if (fs_lower_last_barrier(w, ip))
                continue;
            /* The products of huge multipliers end at their rounding, so they count relatively. */
            w->result.residual =
                fs_max(ip->residual, ip->most_product / fs_max(1.0, ip->largest_multiplier));
            return FS_CONVERGED;
        }

        const fs_real longest = ip->longest, length = fs_filter_search(w, ip);
        w->result.iterations += length > 0.0;
        if (fs_budget_spent(w))
            return FS_OUT_OF_BUDGET;
        if (length == 0.0 && ip->last_falls > 0 && w->result.residual <= w->settings->tolerance)
            return FS_CONVERGED; /* rounding hides what is left to gain */
        if (length > 0.0) {
            if (fs_joins_incumbent(w, ip))
                return FS_JOINS_INCUMBENT;
            ip->moved += length * ip->size;
            fs_adapt_steps(w, ip, length, longest);
            fs_linearise(w, ip);
        }
        const int certified = length > 0.0 && fs_certifies_infeasibility(w, ip);
        if ((certified && ip->options.confirms_infeasible) || fs_certificate_stands(w, ip))
            return FS_LOCALLY_INFEASIBLE;
        if (fs_restoration_stalls(ip) ||
            ((fs_needs_restoration(w, ip, length) || certified) && !fs_restore(w, ip)))
            return FS_NO_PROGRESS;
    }
    return FS_TOO_MANY_ITERATIONS;
}

/* Drops the traces of multipliers that the barrier leaves on rows that are not active. */
static FS_COMPACT void fs_leave_interior(fs_workspace *w) {
    for (int i = 0; i < w->ocp->tree.nodes; i++)
        for (int row = 0; row < FS_NROW; row++) {
            fs_real *mu = &w->now->point[i].mu[row];
            const fs_stored_side *side = &w->qp.barrier[row][*mu > 0.0];
            const fs_real slack = side->slack[i], excess = side->excess[i],
                          rest = -side->smaller[i];
            if (w->ocp->lower[row] < w->ocp->upper[row] && fabs(*mu) <= slack * w->qp.lightest)
                *mu = 0.0;
            else if (w->ocp->soft[row] > 0.0 && rest > 0.0 && rest < excess)
                *mu = (*mu > 0.0 ? 1.0 : -1.0) *
                      (fs_weight(&w->qp, i, row) + FS_BEND(&w->qp, i, row) * excess);
            else if (w->ocp->lower[row] < w->ocp->upper[row] && slack == 0.0)
                *mu = 0.0;
        }
    fs_invalidate(w);
}

/* Moves an input that was saved past a limit that the barrier alone keeps it from. */
static void fs_push_to_active_limit(fs_workspace *w, int i, int row, int input) {
    const fs_real mu = w->now->point[i].mu[row], slack = w->qp.barrier[row][mu > 0.0].slack[i];
    if (slack < FS_BOUND_PUSH && fabs(mu) > slack)
        fs_saved_variables(w, i)[input] += (mu > 0.0 ? 2.0 : -2.0) * FS_BOUND_PUSH;
}

/* Offers the simulation of a failed run, as it is and with its inputs on their limits. */
static FS_COMPACT void fs_keep_last_attempt(fs_workspace *w) {
    fs_save_variables(w);
    for (int i = 0; i < w->ocp->tree.inner; i++) {
        for (int j = 0; j < FS_NPREV; j++)
            if (fs_change_row[j] >= 0)
                fs_push_to_active_limit(w, i, fs_change_row[j], fs_remembered[j]);
        for (int j = 0; j < FS_NU; j++) {
            fs_push_to_active_limit(w, i, j, j);
            fs_saved_variables(w, i)[j] =
                fs_clamp(fs_saved_variables(w, i)[j], w->ocp->lower[j], w->ocp->upper[j]);
        }
    }
    if (fs_rollout(w, FS_ALONG_ITERATE, INFINITY))
        fs_keep_plan(w, w->trial);
    fs_restore_variables(w);
    if (fs_rollout(w, FS_ALONG_ITERATE, INFINITY))
        fs_keep_plan(w, w->trial);
}

FS_INTERNAL fs_exit fs_interior_point_solve(fs_workspace *w, fs_interior_state *own,
                                            fs_interior_options options) {
    fs_interior_state *ip = memset(own, 0, sizeof *own);
    ip->options = options;
    ip->barrier = options.barrier;
    ip->weight = INFINITY;
    ip->cost_size = 1.0;
    ip->least_violation = INFINITY;
    const fs_real distance = fs_min(FS_BOUND_PUSH, sqrt(ip->barrier));
    w->rounds_regions = 1;
    fs_set_elastic(w, FS_MOST_ELASTIC);
    fs_perturb_inputs(w, FS_ASYMMETRY, 1);
    fs_push_inside(w, distance);
    fs_restart(w, ip, distance);
    fs_weigh_variables(w);
    for (int i = 1; i < w->ocp->tree.nodes; i++)
        ip->cost_size = fs_max(ip->cost_size, fs_norm(FS_NV, w->qp.node[i].q));

    fs_exit exit = fs_follow_barrier(
        w, ip,
        options.iterations ? options.iterations : fs_iteration_limit(w, FS_INTERIOR_ITERATIONS));
    w->rounds_regions = w->far = 0;
    if (exit == FS_JOINS_INCUMBENT || exit == FS_OUT_OF_BUDGET)
        return exit;
    const fs_real residual = w->result.residual,
                  flat = FS_SINGULAR * fs_max(1.0, ip->largest_hard_multiplier);
    fs_measure(w, w->now);
    if (exit == FS_CONVERGED && w->now->worst > w->settings->tolerance)
        exit = FS_LOCALLY_INFEASIBLE;
    if (exit == FS_LOCALLY_INFEASIBLE || !(residual <= FS_NEARLY_SOLVED)) {
        if (isfinite(residual))
            fs_keep_last_attempt(w);
        return exit;
    }
    const int minimum = w->qp.shift <= flat || fs_riccati_factor(&w->qp, flat);
    fs_leave_interior(w);
    w->weighed = 0;
    if (exit != FS_CONVERGED || !minimum)
        return FS_NEAR_SOLUTION;
    fs_offer(w);
    return exit;
}
