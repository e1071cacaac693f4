/* A primal-dual interior point for the nonlinear programme (Wächter and Biegler 2006), whose Newton
 * systems the tree Riccati kernel solves. Positive input pivots mean the right inertia.
 *
 * Restoration makes the hard rows elastic at a weight that dwarfs the cost. The cost then does the
 * work of the paper's proximity term, and if the violation vanishes, the result is a solution. If it
 * does not, the result is the plan that violates the rows least. Where the dynamics are what blocks
 * the step, a simulation under the Riccati gains restores them. */
#include "interior.h"

#define FS_INTERIOR_LIMIT (int)KNOB(LIMIT, 500)
#define FS_INSIDE KNOB(INSIDE, 1e-2)        /* the first distance from a bound */
#define FS_ASYMMETRY 1e-3     /* of the first inputs; Newton's method never leaves a symmetry */
#define FS_BARRIER_SOLVED KNOB(KAPPA, 10.0) /* barrier parameters: the error at which it is lowered */
#define FS_BARRIER_FALL 0.2
#define FS_LAST_BARRIER 1e-4 /* tolerances */
#define FS_RESTORING_WEIGHT KNOB(RHO, 1e3)
#define FS_HEAVIER 1e3 /* what the weight is multiplied by, once, before the rows count as infeasible */
#define FS_BLOCKED_STEP KNOB(BLOCK, 1e-2)
#define FS_BLOCKED_STEPS KNOB(BLOCKS, 10) /* in a row */
#define FS_SIMULATIONS 4
#define FS_NEARLY_SOLVED 1e-3 /* a residual from which the SQP may get further */

typedef struct {
    double weight;      /* of the hard rows; infinite until restoration */
    double cost_size;   /* the largest slope of the cost at the start, and at least 1 */
    double damping;     /* the least shift */
    double proven;
    int blocked, simulations, raised, grace;
} fs_course;

static void fs_weigh_hard_rows(fs_nlp *s, double weight) {
    for (int row = FS_NU; row < FS_NROW; row++)
        s->qp.weight[row] = s->soft[row] > 0.0 ? s->soft[row] : weight;
}

static void fs_linearise(fs_nlp *s, fs_interior_state *ip) {
    fs_refresh(s, 0.0);
    fs_load_qp(s);
    fs_survey(s, ip);
}

/* Starts the slacks, the multipliers and the filter afresh at `now`. */
static void fs_restart(fs_nlp *s, fs_interior_state *ip, const fs_course *course, double distance) {
    fs_weigh_hard_rows(s, course->weight);
    for (int i = 0; i < s->tree.nodes; i++)
        memset(s->now->point[i].lambda, 0, sizeof s->now->point[i].lambda);
    fs_evaluate(s, s->now, 0, s->tree.nodes, FS_VALUE);
    fs_start_slacks(s, ip->barrier, distance);
    fs_linearise(s, ip);
    ip->entries = 0;
    ip->closure = 1.0;
    ip->least_infeasibility = 1e-4 * fs_max(1.0, ip->standing.infeasibility);
    ip->most_infeasibility = KNOB(TMAX, 1e2) * fs_max(1.0, ip->standing.infeasibility);
    s->qp.last_shift = 0.0;
}

/* The residual is relative to the multipliers, which in restoration are as large as the weight. */
static int fs_barrier_solved(const fs_nlp *s, const fs_interior_state *ip, const fs_course *course) {
    const double room = FS_BARRIER_SOLVED * ip->barrier;
    const double unit = course->weight < INFINITY ? KNOB(RUNIT, 10.0) / course->weight : 1.0;
    return ip->most_product <= ip->barrier + room &&
           ip->residual <= fs_max(unit * room, s->settings.tolerance);
}

/* Called when no step is accepted, or only tiny ones. Returns 0 when nothing is left to try. */
static int fs_restore(fs_nlp *s, fs_interior_state *ip, fs_course *course) {
    const int restoring = course->weight < INFINITY;
    fs_measure(s, s->now);
    course->blocked = 0;
    s->winding = 1;
    if (fs_max(s->now->worst, s->now->defect) <= s->settings.tolerance || (restoring && s->now->defect <= s->settings.tolerance)) {
        course->damping = fs_max(1e-4, 100.0 * fs_max(course->damping, s->qp.shift));
        ip->entries = 0;
        return course->damping < 1e4 * (restoring ? course->weight : 1.0);
    }
    if (restoring || s->now->worst <= s->settings.tolerance) {
        if (course->simulations++ == FS_SIMULATIONS || !fs_rollout(s, FS_ALONG_ITERATE, INFINITY))
            return 0;
        fs_swap_iterates(s);
        fs_keep_plan(s, s->now);
    }
    if (!restoring)
        course->weight = FS_RESTORING_WEIGHT * course->cost_size;
    const double unit = KNOB(MUR, 1e-3) * course->weight;
    ip->barrier = fs_max(ip->barrier, unit * fs_min(fs_max(s->now->worst, s->now->defect), 1.0));
    for (int i = 0; i < s->tree.inner; i++)
        for (int j = 0; j < FS_NU; j++) {
            const double room = FS_INSIDE * fs_min(s->upper[j] - s->lower[j], 1.0) * KNOB(REIN, 0.1);
            double *u = &s->now->point[i].v[j];
            *u = fs_clamp(*u, s->lower[j] + room, s->upper[j] - room);
        }
    course->damping = 0.0;
    fs_restart(s, ip, course, 0.0);
    return 1;
}

/* With a solved barrier problem in restoration: whether a violation will outlast the barrier. */
static int fs_violation_stays(fs_nlp *s, const fs_interior_state *ip, const fs_course *course) {
    if (course->weight == INFINITY || ip->heaviest < 0.9 * course->weight ||
        ip->size > KNOB(ISIZE, 1e-1) || s->qp.shift > FS_SINGULAR * course->weight)
        return 0;
    fs_measure(s, s->now);
    return s->now->worst > s->settings.tolerance &&
           course->weight * s->now->violation > KNOB(GAP, 2.0) * ip->pairs * ip->barrier;
}

/* Multiplies the hard rows' weight, and with it all that balances it. */
static void fs_raise_weight(fs_nlp *s, fs_interior_state *ip, fs_course *course) {
    course->raised = 1;
    course->weight *= FS_HEAVIER;
    ip->barrier *= FS_HEAVIER;
    fs_weigh_hard_rows(s, course->weight);
    for (int i = 0; i < s->tree.nodes; i++) {
        fs_point *point = &s->now->point[i];
        for (int j = 0; j < FS_NX; j++)
            point->lambda[j] *= FS_HEAVIER;
        for (int row = 0; row < FS_NROW; row++) {
            if (s->soft[row] > 0.0)
                continue;
            point->mu[row] *= FS_HEAVIER;
            for (int upper = 0; upper < 2; upper++)
                s->qp.barrier[i][row][upper].smaller *= FS_HEAVIER;
        }
    }
    fs_invalidate(s);
    fs_linearise(s, ip);
    ip->entries = 0;
}

/* Iterates until the last barrier problem is solved, or says why not. */
static fs_status fs_follow_barrier(fs_nlp *s, fs_interior_state *ip, fs_course *course) {
    const double tolerance = s->settings.tolerance;
    double last_size = INFINITY;
    for (int left = fs_iteration_limit(s, FS_INTERIOR_LIMIT); left > 0; left--) {
        const double last_barrier = FS_LAST_BARRIER * tolerance * s->qp.lightest;
        if (!isfinite(ip->residual + ip->standing.cost))
            return FS_NAMED(STALLED);
        while (ip->barrier > last_barrier && fs_barrier_solved(s, ip, course)) {
            if (fs_violation_stays(s, ip, course)) {
                if (course->raised)
                    return FS_NAMED(INFEASIBLE);
                fs_raise_weight(s, ip, course);
                break;
            }
            const double relative = ip->barrier / (course->weight < INFINITY ? course->weight * 1e-3 : 1.0);
            const double fall = fs_clamp(sqrt(relative), 1e-3, FS_BARRIER_FALL);
            ip->barrier = fs_max(fall * ip->barrier, last_barrier);
            ip->entries = 0;
        }
        if (!fs_newton_direction(s, ip, course->damping)) {
            if (!fs_qp_convexify(&s->qp, 0.0) || !fs_restore(s, ip, course))
                return FS_NAMED(STALLED);
            continue;
        }
        s->winding |= s->qp.shift > fs_max(course->damping, FS_SINGULAR);
        s->result.residual = fs_max(ip->residual, ip->most_product);
        if (ip->barrier <= last_barrier && ip->residual <= tolerance &&
            ip->most_product <= FS_BARRIER_SOLVED * ip->barrier &&
            (ip->size <= 10.0 * tolerance || ip->size >= 0.9 * last_size))
            return FS_NAMED(SOLVED);
        last_size = ip->size;

        const double size = course->weight < INFINITY ? course->weight : course->cost_size;
        const double longest = ip->longest, length = fs_filter_search(s, ip);
        TRACE("  ip %3d mu %.1e res %.1e prod %.1e inf %.2e cost %.6g shift %.1e size %.1e a %.1e/%.1e/%.1e w %.0e heavy %.1e\n", s->result.iterations, ip->barrier, ip->residual, ip->most_product, ip->standing.infeasibility, ip->standing.cost*FS_COST_SCALE, s->qp.shift, ip->size, length, ip->longest, ip->longest_dual, course->weight, ip->heaviest);
        s->result.iterations += length > 0.0;
        if (fs_budget_spent(s))
            return FS_NAMED(STOPPED_INFEASIBLE);
        if (length > 0.0) {
            if (length < KNOB(DTRIG, 0.2) * longest) {
                course->damping = fs_clamp(KNOB(DUP, 10.0) * s->qp.shift, KNOB(DMIN, 1e-6), KNOB(DMAX, 10.0) * size);
                if (ip->standing.infeasibility > ip->least_infeasibility)
                    ip->closure = fs_max(KNOB(ZMIN, 0.01), KNOB(ZDOWN, 0.25) * ip->closure);
            } else if (length >= longest) {
                course->damping = course->damping > 1e-7 ? course->damping / KNOB(DDOWN, 4.0) : 0.0;
                ip->closure = fs_min(1.0, KNOB(ZUP, 4.0) * ip->closure);
            }
            fs_linearise(s, ip);
        }
        const int cornered = length > 0.0 && course->weight == INFINITY && ip->heaviest > KNOB(HEAVY, 1) * FS_RESTORING_WEIGHT * size && fs_rows_out_of_reach(s);
        if (cornered && s->doubted)
            return FS_NAMED(INFEASIBLE);
        if (cornered) {
            fs_measure(s, s->now);
            course->proven = s->now->worst;
            course->grace = KNOB(GRACE, 20);
        }
        if (course->grace > 0 && --course->grace == 0) {
            fs_measure(s, s->now);
            if (s->now->worst > 0.1 * course->proven)
                return FS_NAMED(INFEASIBLE);
        }
        course->blocked = length < FS_BLOCKED_STEP && ip->standing.infeasibility > ip->least_infeasibility ? course->blocked + 1 : 0;
        if ((length == 0.0 || cornered || s->qp.shift > KNOB(SPIRAL, 1e5) * size || course->blocked >= FS_BLOCKED_STEPS * (course->weight < INFINITY ? KNOB(RB, 3) : 1)) && !fs_restore(s, ip, course))
            return FS_NAMED(STALLED);
    }
    return FS_NAMED(ITERATION_LIMIT);
}

/* Drops the traces of multipliers that the barrier leaves on rows that are not active. */
static void fs_leave_interior(fs_nlp *s) {
    for (int i = 0; i < s->tree.nodes; i++)
        for (int row = 0; row < FS_NROW; row++) {
            double *mu = &s->now->point[i].mu[row];
            const fs_stored_barrier *side = &s->qp.barrier[i][row][*mu > 0.0];
            if (s->lower[row] < s->upper[row] && fabs(*mu) <= side->slack * s->qp.lightest)
                *mu = 0.0;
            else if (s->soft[row] > 0.0 && side->smaller < 0.0 && -side->smaller < side->excess)
                *mu = *mu > 0.0 ? s->soft[row] : -s->soft[row];
            else if (s->lower[row] < s->upper[row] && side->slack == 0.0)
                *mu = 0.0;
        }
    fs_invalidate(s);
}

FS_INTERNAL fs_status fs_interior_point_solve(fs_nlp *s, double barrier) {
    fs_interior_state ip = {.barrier = barrier};
    fs_course course = {.weight = INFINITY, .cost_size = 1.0};
    const double distance = fs_min(FS_INSIDE, sqrt(barrier));
    s->interior = 1;
    fs_set_elastic(s, FS_MOST_ELASTIC);
    fs_nudge(s, FS_ASYMMETRY, 1);
    fs_push_inside(s, distance);
    fs_restart(s, &ip, &course, distance);
    fs_weigh_variables(s);
    for (int i = 1; i < s->tree.nodes; i++)
        course.cost_size = fs_max(course.cost_size, fs_norm(FS_NV, s->qp.node[i].q));

    fs_status status = fs_follow_barrier(s, &ip, &course);
    s->interior = 0;
    const double residual = s->result.residual, flat = FS_SINGULAR * fs_max(1.0, ip.heaviest);
    if (status == FS_NAMED(STOPPED_INFEASIBLE))
        return fs_stop_early(s);
    fs_measure(s, s->now);
    TRACE(" interior: %s after %d, cost %.7g worst %.1e defect %.1e\n", FS_PUBLIC(status_text)(status), s->result.iterations, s->now->cost * FS_COST_SCALE, s->now->worst, s->now->defect);
    if (status == FS_NAMED(SOLVED) && s->now->worst > s->settings.tolerance)
        status = FS_NAMED(INFEASIBLE);
    if (status == FS_NAMED(INFEASIBLE) || !(residual <= FS_NEARLY_SOLVED)) {
        if (isfinite(residual) && fs_rollout(s, FS_ALONG_ITERATE, INFINITY))
            fs_keep_plan(s, s->trial);
        return fs_fail(s, status);
    }
    const int minimum = s->qp.shift <= flat || fs_riccati_factor(&s->qp, flat);
    fs_leave_interior(s);
    s->weighed = 0;
    return status == FS_NAMED(SOLVED) && minimum ? fs_offer(s, status) : fs_sqp_solve(s, FS_BRISK);
}
