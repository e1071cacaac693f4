/* SQP with the exact Hessian and a line search.
 *
 * Hard rows other than input bounds are elastic in the QP, so it is never infeasible. Their weight
 * rises when the violation stops falling; if that happens at the highest weight, the problem is
 * reported as infeasible.
 *
 * Second derivatives cost several times more than residuals. A node's matrices are therefore
 * computed again only once it has drifted, or when convergence is slow, as in the chord method. */
#include "methods.h"

/* From cold, a hard QP is worth solving if the start is near, if the dynamics are much the same at
 * both ends of the plan, or if they took longer to linearise than the QP will: a stage of the
 * integrator costs about one factorisation. */
static fs_qp_effort fs_effort(const fs_workspace *w, fs_sqp_mode mode) {
    if (mode != FS_COLD)
        return mode == FS_FINISHING ? FS_ACTIVE_SET_ONLY
               : mode == FS_WARM    ? FS_FROM_GUESS
                                    : FS_WHATEVER_IT_TAKES;
    const fs_qp_node *first = &w->qp.node[1], *last = &w->qp.node[w->ocp->tree.inner];
    fs_real apart = 0.0;
    for (int j = 0; j < FS_NY; j++)
        apart = fs_max(apart, fs_distance(FS_NS, first->J[j], last->J[j]));
    const int good_model = w->now->defect <= FS_NEAR_START_DEFECT ||
                           apart * w->ocp->tree.horizon <= FS_MILDLY_NONLINEAR;
    const int costly = FS_STAGES * fs_substeps(&w->model.integrator) >= FS_COSTLY_STAGES;
    return good_model || costly ? FS_IF_CONVEX : FS_ACTIVE_SET_ONLY;
}

/* What the iterations have learnt about the problem. */
typedef struct {
    fs_sqp_mode mode;
    fs_sqp_workspace *own;
    fs_real damping;    /* Levenberg and Marquardt's: the least shift of the Hessian */
    int convex;         /* the next QP is to be made convex */
    fs_real drift;      /* from which matrices are computed again */
    fs_real most_drift; /* the same while convergence is fast */
    int all_full;       /* every step so far was a full one */
    fs_real last_size, length;
    int perturbations;  /* that were to leave a saddle point */
    int unshifted;      /* the QP has been solved again without the last shift */
    int poor_steps;     /* short ones, and QPs that cannot keep the hard rows */
    int watchdog_steps; /* that are left */
} fs_progress;

/* Whether `now` violates hard rows and is a stationary point of that violation. */
static int fs_is_infeasible_stationary(const fs_workspace *w, const fs_prediction *prediction,
                                       int converged) {
    const fs_iterate *now = w->now;
    return now->worst > w->settings->tolerance &&
           (converged || (prediction->violation >= FS_NO_DECREASE * now->violation &&
                          now->defect <= FS_DEFECT_PER_VIOLATION * fs_min(now->worst, 1.0)));
}

static void fs_leave_saddle(fs_workspace *w, fs_progress *progress) {
    fs_perturb_inputs(w, FS_SADDLE_PERTURBATION, (unsigned)++progress->perturbations);
    for (int i = 0; i < w->ocp->tree.inner; i++)
        for (int j = 0; j < FS_NU; j++)
            w->now->point[i].mu[j] = 0.0;
    fs_guess_sides(w);
    w->nonconvex = 1;
}

/* The plan takes the last, tiny step as well, which makes it far more exact than the tolerance. */
static fs_exit fs_finish(fs_workspace *w, const fs_prediction *prediction) {
    const fs_real length = prediction->size <= FS_STEP_TOLERANCES * w->settings->tolerance;
    fs_step_to_plan(w, length);
    w->trial->cost = w->now->cost + length * prediction->slope;
    return FS_CONVERGED;
}

/* After a QP or a line search has failed: fresh matrices, then a convex QP, then more damping.
 * Returns 0 when nothing is left to try. */
static FS_COMPACT int fs_recover(fs_workspace *w, fs_progress *progress) {
    if (fs_refresh(w, 0.0))
        return 1;
    if (progress->convex && progress->mode <= FS_WARM)
        return 0;
    if (progress->convex)
        progress->damping = fs_max(FS_RECOVERY_DAMPING,
                                   FS_RECOVERY_GROWTH * fs_max(progress->damping, w->qp.shift));
    progress->convex = 1;
    fs_guess_sides(w);
    return progress->damping <= FS_SQP_MOST_DAMPING * w->qp.elastic && !fs_find_nan(w);
}

/* Moves the iterate along the QP's step. Returns the length, or 0 if it stayed. */
static fs_real fs_move(fs_workspace *w, fs_progress *progress, const fs_prediction *prediction) {
    const fs_real size = prediction->size;
    const fs_real drift = size > FS_SLOW_CONTRACTION * progress->last_size
                              ? fs_min(FS_DRIFT_PER_STEP * size, progress->most_drift)
                              : progress->most_drift;
    const int ahead =
        progress->all_full && size > drift && size < FS_LINEAR_REACH && w->qp.shift == 0.0;
    const fs_real length = fs_line_search(w, progress->own, prediction, ahead ? drift : 0.0,
                                          &progress->watchdog_steps);
    if (length == 0.0) {
        if (ahead)
            fs_invalidate(w);
        progress->all_full = 0;
        return 0.0;
    }
    if (!ahead)
        fs_add_drift(w);
    fs_swap_iterates(w);

    if (length * size < FS_LINEAR_REACH && length < FS_DAMPED_LENGTH)
        progress->damping = fs_max(FS_SQP_LEAST_DAMPING,
                                   FS_SQP_DAMPING_GROWTH * fs_max(progress->damping, w->qp.shift));
    else if (length == 1.0)
        progress->damping = progress->damping > FS_SQP_LEAST_DAMPING
                                ? progress->damping / FS_SQP_DAMPING_FALL
                                : 0.0;
    progress->all_full &= length == 1.0;
    progress->drift = length * drift;
    progress->last_size = size;
    progress->convex = 0;
    return length;
}

/* The outcome of one pass of the SQP. */
typedef enum { FS_MOVED, FS_STAYED, FS_ENDED } fs_pass_outcome;

/* At a KKT point: ends the solve if it is a minimum, and otherwise changes something. */
static fs_pass_outcome fs_test_second_order(fs_workspace *w, fs_progress *progress,
                                            const fs_prediction *prediction, fs_exit *exit) {
    if (progress->damping > 0.0 || progress->convex) { /* a damped step may be small anywhere */
        progress->damping = progress->convex = 0;
        return FS_STAYED;
    }
    const int shifted = w->qp.shift > FS_SINGULAR;
    const fs_curvature curvature = fs_test_curvature(w);
    if (curvature != FS_SADDLE && shifted && !progress->unshifted) { /* so may a shifted one */
        w->qp.last_shift = 0.0;
        progress->unshifted = 1;
        return FS_STAYED;
    }
    /* A degenerate point that every perturbation leads back to is a minimum in a corner. */
    if (curvature == FS_MINIMUM ||
        (curvature == FS_DEGENERATE && progress->perturbations == FS_SADDLE_PERTURBATIONS)) {
        *exit = fs_finish(w, prediction);
        return FS_ENDED;
    }
    if (fs_refresh(w, 0.0))
        return FS_STAYED;
    *exit = FS_SADDLE_POINT;
    if (progress->perturbations == FS_SADDLE_PERTURBATIONS)
        return FS_ENDED;
    fs_leave_saddle(w, progress);
    return FS_STAYED;
}

/* Under a limit on the passes, a QP gets half of those that are left. One that cannot be solved
 * would else take them all, at every sample. Returns 1 if solved, or -1 if it used up its half. */
static int fs_qp_within_budget(fs_workspace *w, const fs_progress *progress) {
    fs_timer *timer = &w->qp.timer;
    const uint32_t most = timer->most_passes;
    if (most >= timer->passes + FS_PASSES_WORTH_SHARING)
        timer->most_passes -= (most - timer->passes) / 2;
    const int solved =
        fs_timed_qp(w, progress->damping, progress->convex, fs_effort(w, progress->mode));
    const int cut_short = fs_out_of_passes(timer);
    timer->most_passes = most;
    return solved ? 1 : -cut_short;
}

/* One QP from the measured iterate, and what follows from it. Sets the exit if it ends. */
static FS_APART fs_pass_outcome fs_sqp_pass(fs_workspace *w, fs_progress *progress, fs_exit *exit) {
    const int has_fallback = progress->mode <= FS_WARM;
    *exit = FS_NO_PROGRESS;
    if (!isfinite(w->now->error))
        return FS_ENDED;
    fs_load_qp(w);
    const int solved = fs_qp_within_budget(w, progress);
    if (solved <= 0) {
        if (fs_late(&w->qp.timer))
            return FS_STAYED;
        return !has_fallback && solved == 0 && fs_recover(w, progress) ? FS_STAYED : FS_ENDED;
    }
    const fs_prediction prediction = fs_predict_step(w);
    const int converged = fs_converged(w, prediction.size, progress->last_size);
    w->nonconvex |= w->qp.shift > FS_SINGULAR;

    if (fs_is_infeasible_stationary(w, &prediction, converged)) {
        if (w->qp.elastic < FS_MOST_ELASTIC) {
            fs_set_elastic(w, FS_ELASTIC_GROWTH * w->qp.elastic);
            return FS_STAYED;
        }
        /* A large shift can hide a way out. */
        if (prediction.size <= FS_INFEASIBLE_STEP || w->qp.shift <= FS_INFEASIBLE_SHIFT) {
            *exit = FS_LOCALLY_INFEASIBLE;
            return FS_ENDED;
        }
    } else if (converged) {
        return fs_test_second_order(w, progress, &prediction, exit);
    }
    progress->poor_steps += prediction.violation > w->settings->tolerance;
    if (has_fallback && progress->poor_steps >= FS_MOST_POOR_STEPS)
        return FS_ENDED;
    progress->length = fs_move(w, progress, &prediction);
    if (progress->length > 0.0) {
        progress->poor_steps += progress->length < FS_SHORT_STEP;
        return FS_MOVED;
    }
    return fs_late(&w->qp.timer) || fs_recover(w, progress) ? FS_STAYED : FS_ENDED;
}

FS_INTERNAL fs_exit fs_sqp_solve(fs_workspace *w, fs_sqp_workspace *own, fs_sqp_mode mode) {
    const fs_real most_drift = FS_ON_TAIL(w->ocp)         ? FS_SHORT_PLAN_DRIFT
                               : FS_NP > 0 && w->outdated ? FS_MOVING_DRIFT
                                                          : FS_DRIFT;
    fs_progress progress = {.mode = mode,
                            .own = own,
                            .drift = most_drift,
                            .most_drift = most_drift,
                            .last_size = INFINITY,
                            .watchdog_steps = mode == FS_WARM ? FS_WATCHDOG_STEPS : 0,
                            .all_full = 1};
    int left = mode == FS_FINISHING ? FS_FINISHING_ITERATIONS
               : mode <= FS_WARM    ? FS_FALLBACK_ITERATIONS
                                    : fs_iteration_limit(w, FS_SQP_ITERATIONS);
    fs_pass_outcome outcome = FS_STAYED;
    fs_exit exit;
    fs_begin_qps(w);
    memset(own->penalty, 0, (size_t)w->ocp->tree.nodes * sizeof own->penalty[0]);
    for (int idle = 0; idle < FS_IDLE_PASSES;) {
        fs_refresh(w, progress.drift);
        if (outcome == FS_STAYED)
            fs_measure(w, w->now);
        outcome = fs_sqp_pass(w, &progress, &exit);
        w->result.residual = w->now->error;
        if (outcome == FS_ENDED)
            return exit;
        const int moved = outcome == FS_MOVED;
        w->result.iterations += moved;
        idle = moved ? 0 : idle + 1;
        if (fs_budget_spent(w))
            return FS_OUT_OF_BUDGET;
        if (!moved)
            continue;
        fs_keep_plan(w, w->trial); /* the iterate before this step */
        if (mode == FS_UNTIL_FEASIBLE) {
            const int feasible =
                fs_rollout(w, FS_ALONG_ITERATE, FS_STRICT * w->settings->tolerance);
            fs_keep_plan(w, w->trial);
            if (feasible && fs_stayed_near(w))
                return FS_STOPPED_EARLY;
            left = w->best.kind == FS_FEASIBLE && left > FS_PHASE_ONE_ITERATIONS
                       ? FS_PHASE_ONE_ITERATIONS
                       : left;
        } else if (progress.length == 1.0 && fs_rule_met(w) &&
                   fs_rollout(w, FS_ALONG_ITERATE, w->settings->tolerance)) {
            /* A rule looks at the step alone, so it counts only if the plan can be carried out. */
            return FS_STOPPED_EARLY;
        }
        if (--left == 0)
            return FS_TOO_MANY_ITERATIONS;
    }
    return FS_NO_PROGRESS;
}
