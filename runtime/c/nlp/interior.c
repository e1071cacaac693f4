/* A primal-dual interior point for the nonlinear programme (Wächter and Biegler 2006), whose Newton
 * systems the tree Riccati kernel solves. Positive input pivots mean the right inertia. */
#include "interior.h"

#define FS_INTERIOR_LIMIT 500
#define FS_LEAST_PATIENCE                                                                          \
    50                    /* iterations that a rival may take beyond those of the first solution */
#define FS_ASYMMETRY 1e-3 /* of the first inputs; Newton's method never leaves a symmetry */
#define FS_BARRIER_SOLVED 10.0 /* barrier parameters: the error at which it is lowered */
#define FS_BARRIER_FALL 0.2
#define FS_LAST_BARRIER FS_EITHER(1e-4, 1e-2) /* tolerances */
#define FS_LAST_ROUNDS 5       /* of lowering it further, while that moves the solution */
#define FS_SINGLE_STAGNATION 4 /* steps; at that loose tolerance, a crawl looks like a valley */
#define FS_CUT_SHORT 0.2       /* of the longest step: the model is no guide that far */
#define FS_BLOCKED_STEP 1e-2
#define FS_BLOCKED_STEPS 10  /* in a row; three times as many in restoration */
#define FS_CIRCLING 60       /* iterations */
#define FS_RUNAWAY_SHIFT 1e5 /* over the size of the objective */
#define FS_GRACE 20          /* iterations in which restoration may disprove infeasibility */
#define FS_SAME_BASIN 0.05   /* a distance from which Newton's method no longer strays */
#define FS_CLEARLY_DEARER 1e-3
#define FS_NEARLY_SOLVED 1e-3 /* a residual from which the SQP may get further */

/* The largest slope that the objective should have. */
FS_INLINE fs_real fs_objective_size(const fs_interior_state *ip) {
    return fs_restoring(ip) ? ip->weight : ip->cost_size;
}

/* Whether the complementary products have come down to the barrier, or to rounding. */
FS_INLINE int fs_is_central(const fs_interior_state *ip) {
    return ip->most_product <= fs_max((1.0 + FS_BARRIER_SOLVED) * ip->barrier,
                                      FS_EITHER(1e-15, 1e-6) * fs_max(1.0, ip->strongest));
}

/* The residual is relative to the multipliers, which in restoration are as large as the weight. */
static int fs_barrier_solved(const fs_nlp *s, const fs_interior_state *ip) {
    const fs_real room = FS_BARRIER_SOLVED * ip->barrier;
    const fs_real unit = fs_restoring(ip) ? 10.0 / ip->weight : 1.0;
    /* After one verdict of infeasible, the cost is kept waiting until the rows hold. */
    if (s->doubted && !fs_restoring(ip) && ip->standing.infeasibility > ip->least_infeasibility)
        return 0;
    return fs_is_central(ip) && ip->residual <= fs_max(unit * room, s->settings.tolerance);
}

/* Lowers the barrier while its problem is solved. Returns 0 if that shows the rows infeasible. */
static int fs_lower_barrier(fs_nlp *s, fs_interior_state *ip) {
    while (ip->barrier > ip->last_barrier && fs_barrier_solved(s, ip)) {
        if (fs_violation_stays(s, ip))
            return fs_raise_weight(s, ip);
        const fs_real unit = fs_restoring(ip) ? ip->weight / FS_RESTORING_WEIGHT : 1.0;
        /* A flat cost has small residuals far from the solution, where a low barrier would jam. */
        const fs_real fall =
            fs_clamp(fs_max(sqrt(ip->barrier / unit), ip->size), 1e-3, FS_BARRIER_FALL);
        ip->barrier = fs_max(fall * ip->barrier, ip->last_barrier);
        ip->entries = 0;
    }
    return 1;
}

/* A step that the filter cut short leads to a damped one that closes less of the defects, as in a
 * trust region. A whole step undoes that. */
static void fs_adapt_steps(const fs_nlp *s, fs_interior_state *ip, fs_real length,
                           fs_real longest) {
    if (length < FS_CUT_SHORT * longest) {
        ip->damping = fs_clamp(10.0 * s->qp.shift, 1e-6, 10.0 * fs_objective_size(ip));
        if (ip->standing.infeasibility > ip->least_infeasibility)
            ip->closure = fs_max(0.01, ip->closure / 4.0);
    } else if (length >= longest) {
        ip->damping = ip->damping > 1e-7 ? ip->damping / 4.0 : 0.0;
        ip->closure = fs_min(1.0, 4.0 * ip->closure);
    }
}

/* Whether the multipliers have grown large in proof that no plan nearby keeps the hard rows. */
static int fs_cornered(fs_nlp *s, fs_interior_state *ip) {
    if (fs_restoring(ip) || ip->heaviest <= FS_RESTORING_WEIGHT * ip->cost_size ||
        !fs_rows_out_of_reach(s))
        return 0;
    fs_measure(s, s->now);
    ip->proven = s->now->worst;
    ip->grace = FS_GRACE;
    return 1;
}

/* Whether restoration has had its time since that proof, and has not got far. */
static int fs_proof_stands(fs_nlp *s, fs_interior_state *ip) {
    if (ip->grace == 0 || --ip->grace > 0)
        return 0;
    fs_measure(s, s->now);
    return s->now->worst > 0.1 * ip->proven;
}

/* Whether restoration has long gone round without lessening what it weighs. */
static int fs_circling(fs_interior_state *ip) {
    const fs_real weighed = ip->standing.cost / ip->weight + ip->standing.infeasibility;
    if (!fs_restoring(ip) || ip->heaviest < 0.9 * ip->weight || weighed < 0.999 * ip->record) {
        ip->record = fs_restoring(ip) ? weighed : INFINITY;
        ip->circled = 0;
    }
    return ip->circled++ > FS_CIRCLING;
}

static int fs_blocked(const fs_nlp *s, fs_interior_state *ip, fs_real length) {
    const int crawls =
        length < FS_BLOCKED_STEP && ip->standing.infeasibility > ip->least_infeasibility;
    ip->blocked = crawls ? ip->blocked + 1 : 0;
    return length == 0.0 || s->qp.shift > FS_RUNAWAY_SHIFT * fs_objective_size(ip) ||
           ip->blocked >= FS_BLOCKED_STEPS * (fs_restoring(ip) ? 3 : 1);
}

/* Whether the iterate solves the last barrier problem, given the Newton step from it. In a valley
 * the steps stop shrinking; so they may for a while in a variable that the residual hardly sees. */
static int fs_at_last_barrier(const fs_nlp *s, fs_interior_state *ip) {
    const fs_real tolerance = s->settings.tolerance;
    const int near =
        ip->barrier <= ip->last_barrier && ip->residual <= tolerance && fs_is_central(ip);
    ip->stagnant = near && ip->size >= 0.9 * ip->last_size ? ip->stagnant + 1 : 0;
    ip->last_size = ip->size;
    const int patience = FS_SINGLE ? FS_SINGLE_STAGNATION : s->qp.lightest < 1.0 ? 4 : 0;
    const int damped = FS_SINGLE && ip->damping > FS_SINGULAR;
    return near && ((ip->size <= 10.0 * tolerance && !damped) || ip->stagnant > patience);
}

/* No barrier is small beside every part of a cost, so it is lowered until the solution stands
 * still. Returns 0 once it does. */
static int fs_lower_last_barrier(fs_nlp *s, fs_interior_state *ip) {
    const fs_real lightest = s->qp.lightest;
    fs_weigh_variables(s);
    const fs_real fall = fs_min(s->qp.lightest / lightest, 1e-2);
    if (ip->rounds == FS_LAST_ROUNDS ||
        (ip->rounds > 0 && ip->moved <= 10.0 * s->settings.tolerance && fall == 1e-2))
        return 0;
    ip->rounds++;
    ip->last_barrier *= fall;
    ip->moved = 0.0;
    ip->last_size = INFINITY;
    return 1;
}

/* Whether it is clear already that the run ends at the best solution known, or at a dearer one. */
static FS_COMPACT int fs_compare_with_best(const fs_nlp *s, const fs_interior_state *ip,
                                           fs_real length) {
    fs_real apart = 0.0;
    if (s->best.kind != FS_SOLUTION || s->qp.shift > fs_max(ip->damping, FS_SINGULAR))
        return FS_UNDECIDED;
    for (int i = 0; i < s->tree.nodes && apart < FS_SAME_BASIN; i++) {
        const fs_real *v = s->now->point[i].v, *best = s->best.point[i].v;
        apart = fs_max(apart, i < s->tree.inner ? fs_distance(FS_NV, v, best)
                                                : fs_distance(FS_NX, v + FS_NU, best + FS_NU));
    }
    if (apart < FS_SAME_BASIN)
        return FS_JOINS_BEST;
    /* Near a central point, the cost can fall by no more than the complementary products. */
    const fs_real gain = 2.0 * (ip->pairs * ip->most_product + fabs(ip->slope));
    const int central = length == 1.0 && ip->size < FS_SAME_BASIN && s->qp.shift <= FS_SINGULAR &&
                        !fs_restoring(ip) && ip->residual <= FS_NEARLY_SOLVED;
    return central &&
                   ip->standing.cost - gain > s->best.cost + FS_CLEARLY_DEARER * fabs(s->best.cost)
               ? FS_DEARER
               : FS_UNDECIDED;
}

/* Iterates until the last barrier problem is solved, or says why not. */
static FS_APART fs_status fs_follow_barrier(fs_nlp *s, fs_interior_state *ip, int limit) {
    ip->last_barrier = FS_LAST_BARRIER * s->settings.tolerance * s->qp.lightest;
    ip->last_size = INFINITY;
    for (int left = limit; left > 0; left--) {
        if (!isfinite(ip->residual + ip->standing.cost))
            return FS_NAMED(STALLED);
        if (fs_out_of_passes(&s->qp.timer))
            return FS_NAMED(STOPPED_INFEASIBLE);
        if (!fs_lower_barrier(s, ip))
            return FS_NAMED(INFEASIBLE);
        if (!fs_newton_direction(s, ip, ip->damping)) {
            if (!fs_qp_convexify(&s->qp, 0.0) || !fs_restore(s, ip))
                return FS_NAMED(STALLED);
            continue;
        }
        ip->indefinite |= s->qp.shift > fs_max(ip->damping, FS_SINGULAR);
        s->winding |= ip->indefinite;
        s->result.residual = fs_max(ip->residual, ip->most_product);
        if (fs_at_last_barrier(s, ip)) {
            if (fs_lower_last_barrier(s, ip))
                continue;
            /* The products of huge multipliers end at their rounding, so they count relatively. */
            s->result.residual =
                fs_max(ip->residual, ip->most_product / fs_max(1.0, ip->strongest));
            return FS_NAMED(SOLVED);
        }

        const fs_real longest = ip->longest, length = fs_filter_search(s, ip);
        s->result.iterations += length > 0.0;
        if (fs_budget_spent(s))
            return FS_NAMED(STOPPED_INFEASIBLE);
        if (length == 0.0 && ip->rounds > 0 && s->result.residual <= s->settings.tolerance)
            return FS_NAMED(SOLVED); /* rounding hides what is left to gain */
        if (length > 0.0 && (ip->rivalry = fs_compare_with_best(s, ip, length)) != FS_UNDECIDED)
            return FS_NAMED(STALLED);
        if (length > 0.0) {
            ip->moved += length * ip->size;
            fs_adapt_steps(s, ip, length, longest);
            fs_linearise(s, ip);
        }
        const int cornered = length > 0.0 && fs_cornered(s, ip);
        if ((cornered && s->doubted == FS_TO_CONFIRM) || fs_proof_stands(s, ip))
            return FS_NAMED(INFEASIBLE);
        if (fs_circling(ip) || ((fs_blocked(s, ip, length) || cornered) && !fs_restore(s, ip)))
            return FS_NAMED(STALLED);
    }
    return FS_NAMED(ITERATION_LIMIT);
}

/* Drops the traces of multipliers that the barrier leaves on rows that are not active. */
static FS_COMPACT void fs_leave_interior(fs_nlp *s) {
    for (int i = 0; i < s->tree.nodes; i++)
        for (int row = 0; row < FS_NROW; row++) {
            fs_real *mu = &s->now->point[i].mu[row];
            const fs_stored_side *side = &s->qp.barrier[row][*mu > 0.0];
            const fs_real slack = side->slack[i], excess = side->excess[i],
                          rest = -side->smaller[i];
            if (s->lower[row] < s->upper[row] && fabs(*mu) <= slack * s->qp.lightest)
                *mu = 0.0;
            else if (s->soft[row] > 0.0 && rest > 0.0 && rest < excess)
                *mu = (*mu > 0.0 ? 1.0 : -1.0) *
                      (fs_weight(&s->qp, i, row) + FS_BEND(&s->qp, i, row) * excess);
            else if (s->lower[row] < s->upper[row] && slack == 0.0)
                *mu = 0.0;
        }
    fs_invalidate(s);
}

/* Moves an input that was set aside past a limit that the barrier alone keeps it from. */
static void fs_press_input(fs_nlp *s, int i, int row, int input) {
    const fs_real mu = s->now->point[i].mu[row], slack = s->qp.barrier[row][mu > 0.0].slack[i];
    if (slack < FS_INSIDE && fabs(mu) > slack)
        fs_aside(s, i)[input] += (mu > 0.0 ? 2.0 : -2.0) * FS_INSIDE;
}

/* Offers the simulation of a failed run, as it is and with its inputs on their limits. */
static FS_COMPACT void fs_keep_last_attempt(fs_nlp *s) {
    fs_set_aside(s);
    for (int i = 0; i < s->tree.inner; i++) {
        for (int j = 0; j < FS_NPREV; j++)
            if (fs_change_row[j] >= 0)
                fs_press_input(s, i, fs_change_row[j], fs_remembered[j]);
        for (int j = 0; j < FS_NU; j++) {
            fs_press_input(s, i, j, j);
            fs_aside(s, i)[j] = fs_clamp(fs_aside(s, i)[j], s->lower[j], s->upper[j]);
        }
    }
    if (fs_rollout(s, FS_ALONG_ITERATE, INFINITY))
        fs_keep_plan(s, s->trial);
    fs_take_back(s);
    if (fs_rollout(s, FS_ALONG_ITERATE, INFINITY))
        fs_keep_plan(s, s->trial);
}

FS_INTERNAL fs_status fs_interior_point_solve(fs_nlp *s, fs_real barrier) {
    fs_interior_state *ip = memset(&s->ip, 0, sizeof s->ip);
    ip->barrier = barrier;
    ip->weight = INFINITY;
    ip->cost_size = 1.0;
    ip->record = INFINITY;
    const fs_real distance = fs_min(FS_INSIDE, sqrt(barrier));
    s->interior = 1;
    fs_set_elastic(s, FS_MOST_ELASTIC);
    fs_nudge(s, FS_ASYMMETRY, 1);
    fs_push_inside(s, distance);
    fs_restart(s, ip, distance);
    fs_weigh_variables(s);
    for (int i = 1; i < s->tree.nodes; i++)
        ip->cost_size = fs_max(ip->cost_size, fs_norm(FS_NV, s->qp.node[i].q));

    /* A rival to a known solution is given up when it takes far longer than that one did, and
     * sooner in a running loop, which will look again. */
    const int before = s->result.iterations, rival = s->best.kind == FS_SOLUTION;
    const int patience = (1 + s->cold) * (FS_LEAST_PATIENCE + s->lookout.effort);
    fs_status status =
        fs_follow_barrier(s, ip, rival ? patience : fs_iteration_limit(s, FS_INTERIOR_LIMIT));
    s->interior = 0;
    if (ip->rivalry != FS_UNDECIDED)
        return status;
    if (s->cold && !rival)
        s->lookout.effort = s->result.iterations - before;
    const fs_real residual = s->result.residual, flat = FS_SINGULAR * fs_max(1.0, ip->heaviest);
    if (status == FS_NAMED(STOPPED_INFEASIBLE))
        return fs_stop_early(s);
    fs_measure(s, s->now);
    if (status == FS_NAMED(SOLVED) && s->now->worst > s->settings.tolerance)
        status = FS_NAMED(INFEASIBLE);
    if (status == FS_NAMED(INFEASIBLE) || !(residual <= FS_NEARLY_SOLVED)) {
        if (isfinite(residual))
            fs_keep_last_attempt(s);
        return fs_fail(s, status);
    }
    const int minimum = s->qp.shift <= flat || fs_riccati_factor(&s->qp, flat);
    fs_leave_interior(s);
    s->weighed = 0;
    return status == FS_NAMED(SOLVED) && minimum ? fs_offer(s, status) : fs_sqp_solve(s, FS_BRISK);
}
