/* One run: a method, with those that give it its start or finish its work. */
#include "solve.h"

/* The SQP gives up early only if the budget has room for the interior point. */
static fs_sqp_mode fs_affordable_mode(const fs_search *s) {
    const int most = s->work->settings->max_iterations;
    return !FS_HAS_INTERIOR || (most > 0 && most < FS_INTERIOR_BUDGET) ? FS_ALONE
           : s->cold                                                   ? FS_COLD
                                                                       : FS_WARM;
}

FS_INTERNAL void fs_offer_again(fs_workspace *w) {
    fs_invalidate(w);
    fs_begin_qps(w);
    fs_factor_iterate(w, 0.0);
    fs_offer(w);
}

FS_INTERNAL fs_exit fs_stop_early(fs_workspace *w) {
    if (fs_rollout(w, FS_ALONG_ITERATE, w->settings->tolerance))
        return FS_STOPPED_EARLY;
    fs_offer(w);
    return FS_STOPPED_OUTSIDE;
}

/* Turns the end of the budget into a plan, and notes the cause of a failure. */
static fs_exit fs_account_for(fs_workspace *w, fs_exit exit) {
    if (exit == FS_OUT_OF_BUDGET)
        return fs_stop_early(w);
    if (exit < FS_LOCALLY_INFEASIBLE)
        return exit;
    if (fs_find_nan(w))
        return FS_NOT_FINITE;
    if (exit == FS_LOCALLY_INFEASIBLE || w->now->worst > w->settings->tolerance)
        fs_find_violation(w);
    return exit;
}

static fs_exit fs_run_sqp(fs_search *s, fs_sqp_mode mode) {
    return fs_account_for(s->work, fs_sqp_solve(s->work, &s->sqp, mode));
}

/* Ends at `now` without an iteration. */
static fs_exit fs_run_nothing(fs_workspace *w) {
    fs_begin_qps(w);
    fs_factor_iterate(w, 0.0);
    w->result.residual = w->now->error;
    return fs_account_for(w, isfinite(w->now->error) ? FS_OUT_OF_BUDGET : FS_NO_PROGRESS);
}

/* Finds the feasible solver's first iterate, and leaves it in `trial`.
 *
 * A warm start nearly is one. From any other start, simulations of an unstable plant land where
 * the cost is far from quadratic, and steps from there are tiny. So the SQP first brings the start
 * near its own simulation, and the best simulation on the way is kept for an early stop. */
static fs_exit fs_reach_feasible(fs_search *s) {
    fs_workspace *w = s->work;
    fs_begin_qps(w);
    if (fs_factor_iterate(w, FS_NEAR_SIMULATION)) {
        if (fs_rollout(w, FS_ALONG_ITERATE, FS_STRICT * w->settings->tolerance) &&
            fs_stayed_near(w))
            return FS_STOPPED_EARLY;
        fs_keep_plan(w, w->trial);
    }
    fs_try_simulations(w);
    const fs_exit exit = fs_run_sqp(s, FS_UNTIL_FEASIBLE);
    if (exit == FS_CONVERGED || fs_budget_spent(w) || w->best.kind != FS_FEASIBLE ||
        (exit == FS_STOPPED_EARLY && w->trial->cost <= w->best.cost))
        return exit;
    fs_recall_best(w);
    fs_evaluate(w, w->now, 0, w->ocp->tree.nodes, FS_VALUE);
    fs_measure(w, w->now);
    fs_swap_iterates(w);
    return FS_STOPPED_EARLY;
}

static fs_exit fs_run_feasible(fs_search *s) {
    fs_workspace *w = s->work;
    const FS_PUBLIC(settings) *settings = w->settings;
    fs_exit exit = fs_reach_feasible(s);
    if (exit != FS_STOPPED_EARLY || (w->result.iterations > 0 && fs_budget_spent(w)))
        return exit;
    if ((exit = fs_feasible_solve(w)) != FS_NO_PROGRESS)
        return exit;
    /* Who asked for an early stop gets the feasible plan. Otherwise the SQP, which can leave a
     * saddle point, finishes the work or says why not. */
    if (fs_find_nan(w))
        return FS_NOT_FINITE;
    if ((settings->max_iterations > 0 && fs_affordable_mode(s) == FS_ALONE) ||
        settings->deadline + settings->traditional + settings->rps > 0.0) {
        fs_offer(w);
        return FS_STOPPED_EARLY;
    }
    fs_measure(w, w->now);
    fs_keep_plan(w, w->now);
    return fs_run_sqp(s, FS_HAS_INTERIOR ? FS_WARM : FS_ALONE);
}

/* Beside a known solution, a run is given up when it takes far longer than that one did, and
 * sooner from a warm start, since a later solve will look again. */
static fs_exit fs_run_interior(fs_search *s, fs_interior_options options,
                               fs_multistart *multistart) {
    fs_workspace *w = s->work;
    const int before = w->result.iterations, first = w->best.kind != FS_SOLUTION;
    options.iterations =
        first ? 0 : (1 + s->cold) * (FS_EXTRA_ITERATIONS + multistart->first_iterations);
    const fs_exit exit = fs_interior_point_solve(w, &s->interior, options);
    if (s->cold && first)
        multistart->first_iterations = w->result.iterations - before;
    return exit == FS_NEAR_SOLUTION ? fs_run_sqp(s, FS_WARM) : fs_account_for(w, exit);
}

#if FS_ACADOS
static fs_exit fs_run_acados(fs_search *s) {
    fs_workspace *w = s->work;
    const int answered = fs_acados_solve(w, &s->acados) == FS_NEAR_SOLUTION;
    if (fs_budget_spent(w))
        return answered ? fs_run_nothing(w) : FS_NO_PROGRESS;
    const fs_point answer = w->now->point[0];
    const fs_sqp_mode mode = fs_affordable_mode(s);
    /* acados's answer is a warm start. */
    const fs_exit exit = fs_run_sqp(s, answered && mode == FS_COLD ? FS_WARM : mode);
    if (!answered || !(fs_distance(FS_NU, answer.v, w->now->point[0].v) <= FS_ACADOS_AGREES))
        w->result.fallback |= FS_NAMED(FALLBACK_OWN_SQP);
    return exit;
}
#endif

static fs_exit fs_run_once(fs_search *s, fs_method method, fs_interior_options options,
                           fs_multistart *multistart) {
    fs_workspace *w = s->work;
    if (fs_work_spent(w)) /* a method would make one iteration before it asks */
        return fs_run_nothing(w);
    if (method == FS_CHOSEN && w->settings->solver != FS_NAMED(SOLVER_SQP))
        method = w->settings->solver == FS_NAMED(SOLVER_FEASIBLE) ? FS_DESCEND : FS_INTERIOR;
#if FS_ACADOS
    if (method == FS_CHOSEN && !FS_STOPS_SHORT(w->ocp) && !FS_ON_TAIL(w->ocp))
        return fs_run_acados(s);
#endif
    if (method == FS_EXACT_SQP || method == FS_INTERIOR) {
        w->exact = 1;
        fs_invalidate(w);
    }
    if (FS_HAS_INTERIOR && method == FS_INTERIOR)
        return fs_run_interior(s, options, multistart);
    if (FS_HAS_FEASIBLE && method == FS_DESCEND)
        return fs_run_feasible(s);
    return fs_run_sqp(s, method == FS_POLISH ? FS_FINISHING : fs_affordable_mode(s));
}

/* A budget may leave no room to solve again, so the substeps are first made to fit the start. */
static void fs_refine_for_start(fs_workspace *w) {
    do
        fs_refresh(w, FS_NEAR_SIMULATION);
    while (fs_check_integrator(w, 0) == FS_REFINED);
}

FS_INTERNAL fs_exit fs_run(fs_search *s, fs_method method, fs_interior_options options,
                           fs_multistart *multistart) {
    fs_workspace *w = s->work;
    if (FS_REFINEMENTS && method == FS_CHOSEN && fs_affordable_mode(s) == FS_ALONE &&
        w->settings->max_iterations > 0)
        fs_refine_for_start(w);
    w->result.fault = FS_NAMED(FAULT_NONE);
    for (;; options.barrier = FS_WARM_BARRIER) {
        const fs_exit exit = fs_run_once(s, method, options, multistart);
        if (exit != FS_CONVERGED || fs_is_dominated(w))
            return exit;
        const int interior =
            method == FS_INTERIOR ||
            (method == FS_CHOSEN && w->settings->solver == FS_NAMED(SOLVER_INTERIOR));
        const fs_accuracy accuracy = fs_check_integrator(w, !interior);
        if (accuracy != FS_REFINED)
            return accuracy == FS_ACCURATE ? exit : FS_BADLY_INTEGRATED;
    }
}
