/* SQP with the exact Hessian and a line search.
 *
 * Hard rows other than input bounds are elastic in the QP, so it is never infeasible. Their weight
 * rises when the violation stops falling; if that happens at the highest weight, the problem is
 * reported as infeasible.
 *
 * Second derivatives cost several times more than residuals. A node's matrices are therefore
 * computed again only once it has drifted, or when convergence is slow. */
#include "nlp.h"

#define FS_ITERATION_LIMIT 300
#define FS_DRIFT 2e-3
#define FS_SLOW 0.05 /* a step that shrinks by less than this asks for fresh matrices */
#define FS_LEAST_ELASTIC 1e2
#define FS_MOST_ELASTIC 1e6
#define FS_MOST_DAMPING 1e6
#define FS_LARGE_GAP 0.05
#define FS_CONFIDENT_STEP 0.5
#define FS_SPIRAL 1e3
#define FS_NUDGES 3

/* What the iterations have learnt about the problem. */
typedef struct {
    double damping; /* the least shift of the Hessian */
    int convex;     /* the next QP is to be made convex */
    double drift;   /* from which matrices are computed again */
    int confident;  /* every step so far was a full one */
    double best_error, last_size, length;
    int nudges, unshifted;
} fs_progress;

FS_INTERNAL int fs_timed_qp(fs_solver *s, double least_shift, int convex) {
    const double started = fs_now(s);
    const int solved = fs_qp_solve(&s->qp, least_shift, convex);
    s->result.qp_seconds += fs_now(s) - started;
    return solved;
}

FS_INTERNAL void fs_sqp_begin(fs_solver *s) {
    double largest = 0.0, weight = FS_LEAST_ELASTIC;
    for (int i = 0; i < s->tree.nodes; i++) {
        s->penalty[i] = 0.0;
        for (int row = FS_NU; row < FS_NROW; row++)
            if (s->soft[row] == 0.0 && fabs(s->now->point[i].mu[row]) > largest)
                largest = fabs(s->now->point[i].mu[row]);
    }
    while (weight < 2.0 * largest && weight < FS_MOST_ELASTIC)
        weight *= 100.0;
    fs_set_elastic(s, weight);
    fs_guess_sides(s);
    s->qp.last_shift = 0.0;
}

/* Whether hard rows are violated and the QP sees no way to lessen that. */
static int fs_stuck(const fs_solver *s, const fs_forecast *forecast) {
    const fs_iterate *now = s->now;
    return now->worst > s->settings.tolerance &&
           (fs_converged(s, forecast) || (forecast->violation >= 0.999 * now->violation &&
                                          now->defect <= 1e-2 * fs_min(now->worst, 1.0)));
}

/* Moves the inputs off a saddle point, by a fixed pattern that has no symmetry. */
static void fs_nudge(fs_solver *s, fs_progress *progress) {
    unsigned pattern = (unsigned)++progress->nudges;
    for (int i = 0; i < s->tree.inner; i++)
        for (int j = 0; j < FS_NU; j++) {
            double *u = &s->now->point[i].v[j];
            pattern = (pattern * 75u + 74u) % 65537u;
            const double push = 0.05 * (pattern / 65537.0 - 0.5);
            const int outward = *u + push < s->lower[j] || *u + push > s->upper[j];
            *u = fs_clamp(outward ? *u - push : *u + push, s->lower[j], s->upper[j]);
        }
    fs_invalidate(s);
    for (int i = 0; i < s->tree.inner; i++)
        memset(s->now->point[i].mu, 0, FS_NU * sizeof(double));
    fs_guess_sides(s);
    progress->best_error = INFINITY;
}

/* The plan takes the last, tiny step as well, which makes it far more exact than the tolerance. */
static fs_status fs_finish(fs_solver *s, const fs_forecast *forecast) {
    const double length = forecast->size <= 10.0 * s->settings.tolerance;
    fs_take_step(s, length);
    s->trial->cost = s->now->cost + length * forecast->slope;
    return FS_NAMED(SOLVED);
}

/* After a QP or a line search has failed: fresh matrices, then a convex QP, then more damping.
 * Returns 0 when nothing is left to try. */
static int fs_retreat(fs_solver *s, fs_progress *progress) {
    if (fs_refresh(s, 0.0))
        return 1;
    if (progress->convex)
        progress->damping = fs_max(1e-4, 100.0 * fs_max(progress->damping, s->qp.shift));
    progress->convex = 1;
    fs_guess_sides(s);
    return progress->damping <= FS_MOST_DAMPING * s->elastic && !fs_find_nan(s);
}

/* Moves the iterate along the QP's step. Returns the length, or 0 if it stayed. */
static double fs_move(fs_solver *s, fs_progress *progress, const fs_forecast *forecast) {
    const double size = forecast->size;
    const double drift =
        size > FS_SLOW * progress->last_size ? fs_min(0.01 * size, FS_DRIFT) : FS_DRIFT;
    const int ahead =
        progress->confident && size > drift && size < FS_CONFIDENT_STEP && s->qp.shift == 0.0;
    progress->best_error = fs_min(progress->best_error, s->now->error);
    const double length = fs_line_search(s, forecast, progress->best_error, ahead ? drift : 0.0);
    if (length == 0.0) {
        if (ahead)
            fs_invalidate(s);
        progress->confident = 0;
        return 0.0;
    }
    if (!ahead)
        fs_add_drift(s);
    fs_swap_iterates(s);

    if (length * size < 0.5 && length < 0.2)
        progress->damping = fs_max(1e-5, 6.0 * fs_max(progress->damping, s->qp.shift));
    else if (length == 1.0)
        progress->damping = progress->damping > 1e-5 ? progress->damping / 10.0 : 0.0;
    progress->confident &= length == 1.0;
    progress->drift = length * drift;
    progress->last_size = size;
    progress->convex = 0;
    return length;
}

/* The outcome of one pass of the SQP. */
typedef enum { FS_MOVED, FS_STAYED, FS_ENDED } fs_pass_outcome;

/* At a KKT point: ends the solve if it is a minimum, and otherwise changes something. */
static fs_pass_outcome fs_examine(fs_solver *s, fs_progress *progress, const fs_forecast *forecast,
                                  fs_status *status) {
    if (progress->damping > 0.0 || progress->convex) { /* a damped step proves nothing */
        progress->damping = progress->convex = 0;
        return FS_STAYED;
    }
    const int shifted = s->qp.shift > FS_SINGULAR;
    const fs_curvature curvature = fs_test_curvature(s);
    if (curvature != FS_SADDLE && shifted && !progress->unshifted) { /* nor does a shifted one */
        s->qp.last_shift = 0.0;
        progress->unshifted = 1;
        return FS_STAYED;
    }
    /* A doubtful point that every nudge leads back to is a minimum in a corner. */
    if (curvature == FS_MINIMUM || (curvature == FS_DOUBTFUL && progress->nudges == FS_NUDGES)) {
        *status = fs_finish(s, forecast);
        return FS_ENDED;
    }
    if (fs_refresh(s, 0.0))
        return FS_STAYED;
    *status = FS_NAMED(NOT_MINIMUM);
    if (progress->nudges == FS_NUDGES)
        return FS_ENDED;
    fs_nudge(s, progress);
    return FS_STAYED;
}

/* One QP from the measured iterate, and what follows from it. Sets the status if it ends. */
static fs_pass_outcome fs_sqp_pass(fs_solver *s, fs_progress *progress, fs_status *status) {
    *status = FS_NAMED(STALLED);
    if (!isfinite(s->now->error))
        return FS_ENDED;
    fs_load_qp(s);
    const int has_step = fs_timed_qp(s, progress->damping, progress->convex);
    const fs_forecast forecast = fs_make_forecast(s);

    if (has_step && fs_stuck(s, &forecast)) {
        if (s->elastic < FS_MOST_ELASTIC) {
            fs_set_elastic(s, 100.0 * s->elastic);
            progress->best_error = INFINITY;
            return FS_STAYED;
        }
        if (forecast.size <= 1e-2 || s->qp.shift <= 1.0) /* a large shift can hide a way out */ {
            *status = FS_NAMED(INFEASIBLE);
            return FS_ENDED;
        }
    } else if (has_step && fs_converged(s, &forecast)) {
        return fs_examine(s, progress, &forecast, status);
    }
    /* A large shift inflates the multipliers, and they the next Hessian. From a start far off the
     * dynamics, that spiral has no end, and another start is the remedy. */
    if (s->qp.shift > FS_SPIRAL * s->elastic && s->now->defect > FS_LARGE_GAP)
        return FS_ENDED;
    if (has_step && (progress->length = fs_move(s, progress, &forecast)) > 0.0)
        return FS_MOVED;
    return fs_retreat(s, progress) ? FS_STAYED : FS_ENDED;
}

FS_INTERNAL fs_status fs_sqp_solve(fs_solver *s, int until_feasible) {
    fs_progress progress = {
        .drift = FS_DRIFT, .best_error = INFINITY, .last_size = INFINITY, .confident = 1};
    fs_pass_outcome outcome = FS_STAYED;
    fs_status status;
    fs_sqp_begin(s);
    for (int pass = 0; pass < FS_ITERATION_LIMIT; pass++) {
        fs_refresh(s, progress.drift);
        if (outcome == FS_STAYED)
            fs_measure(s, s->now);
        outcome = fs_sqp_pass(s, &progress, &status);
        s->result.residual = s->now->error;
        if (outcome == FS_ENDED)
            return status == FS_NAMED(SOLVED) ? status : fs_fail(s, status);
        const int moved = outcome == FS_MOVED;
        s->result.iterations += moved;
        /* A rule looks at the step alone, so it counts only if the plan can be carried out. */
        const int spent = fs_budget_spent(s);
        if (spent || (moved && (until_feasible || (progress.length == 1.0 && fs_rule_met(s))))) {
            const int feasible = fs_rollout(s, FS_ALONG_ITERATE, s->settings.tolerance);
            if (spent || feasible)
                return fs_stop_early(s, feasible);
        }
    }
    return fs_fail(s, FS_NAMED(ITERATION_LIMIT));
}
