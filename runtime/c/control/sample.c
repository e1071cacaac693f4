/* One sample: pose the problem, have it solved and verified, and accept or pose it again. */
#include "control.h"

/* Solves of one sample beyond the first. With critical scenarios, each branch may need one. */
#define FS_MOST_ROUNDS (FS_REFINEMENTS + 4 + FS_CRITICAL * FS_NR)
/* Each limit's worst realisation is looked for in so many. It moves with the plan, and without end
 * where a limit hardly depends on a parameter. */
#define FS_SURVEYED_ROUNDS 3

/* Gives the rows between the nodes the limits of the declared row that they belong to. */
FS_INLINE void fs_pass_on_limit(fs_ocp *ocp, int declared) {
    for (int row = FS_LIMITS; fs_is_between(row); row++)
        if (fs_declared_row(row) == declared) {
            ocp->lower[row] = ocp->lower[declared];
            ocp->upper[row] = ocp->upper[declared];
        }
}

FS_INTERNAL void fs_pose_limit(fs_solver *s, int row) {
    const fs_real offset = row < FS_NB ? fs_offset[fs_bounded[row]] : 0.0;
    s->ocp.lower[row] = (s->limit[row][0] - offset) / fs_row_scale[row];
    s->ocp.upper[row] = (s->limit[row][1] - offset) / fs_row_scale[row];
    s->ocp.back_off[row][0] = s->ocp.back_off[row][1] = 0.0;
    fs_pass_on_limit(&s->ocp, row);
    s->work.swept = 0;
}

static void fs_lift_back_offs(fs_solver *s) {
    for (int row = FS_NU; row < FS_LIMITS; row++)
        if (s->ocp.back_off[row][0] + s->ocp.back_off[row][1] > 0.0)
            fs_pose_limit(s, row);
}

/* Where the accurate simulation crosses a limit that the plan keeps, the plan is made to stay that
 * much further inside (constraint back-off). Returns 0 if the other side leaves no room. */
static int fs_back_off(fs_solver *s, const fs_sample_check *check) {
    fs_ocp *ocp = &s->ocp;
    const int row = check->row;
    if (!(ocp->upper[row] - ocp->lower[row] > check->excess))
        return 0;
    ocp->back_off[row][check->upper] += check->excess;
    ocp->lower[row] += check->upper ? 0.0 : check->excess;
    ocp->upper[row] -= check->upper ? check->excess : 0.0;
    fs_pass_on_limit(ocp, row);
    s->work.swept = 0;
    return 1;
}

static FS_COMPACT fs_status fs_solve_sample(fs_solver *s, const fs_real *x) {
    fs_lift_back_offs(s);
    for (int round = 0;; round++) {
        fs_pose_root(s, x);
        fs_pose_branches(s);
        fs_spread_root(s);
        const fs_exit exit = fs_propose(s);
        const fs_verdict verdict = fs_verify(&s->search, exit, s->shortened ? &s->evidence : NULL,
                                             round < FS_SURVEYED_ROUNDS);
        const int new_branch = fs_choose_branches(s, verdict.status, round);
        const int done = round == FS_MOST_ROUNDS || fs_budget_spent(&s->work);
        s->converged = verdict.status == FS_NAMED(SOLVED);
        if (!done && (new_branch || verdict.remedy == FS_MORE_SUBSTEPS ||
                      (verdict.remedy == FS_BACK_OFF && fs_back_off(s, &verdict.check))))
            continue;
        if (verdict.status == FS_NAMED(STOPPED_INFEASIBLE))
            fs_filter_input(&s->work, &verdict.check);
        return verdict.status;
    }
}

static FS_COMPACT void fs_describe(fs_solver *s, fs_status status) {
    fs_workspace *w = &s->work;
    w->result.horizon = s->shortened ? s->shortened : s->ocp.tree.horizon;
    w->result.reason = s->fixed_horizon ? 0 : s->reason;
    if (fs_has_plan(status)) {
        w->result.objective = FS_COST_SCALE * w->trial->cost;
        w->result.in_region = fs_ends_in_region(s);
        fs_report_limits(w);
#if FS_SHRINKING
        w->result.overrun = s->ocp.overrun;
#endif
        fs_limited_input(s, w->trial->point[0].v, w->result.u);
    } else {
        s->warm = 0;
        fs_fallback_input(s, w->result.u);
    }
}

/* A sample has passed under this input. After its last sample, a batch stays one long. */
static void fs_pass_input(fs_solver *s, const fs_real *u) {
    fs_estimate_falls_behind(s);
    if (FS_SHRINKING && s->fixed_horizon > 1)
        s->next_horizon = --s->fixed_horizon;
    memmove(s->applied[1], s->applied[0], FS_MAX_DELAY * sizeof s->applied[0]);
    memmove(s->applied[0], u, FS_NI * sizeof(fs_real));
    fs_record_root(s);
}

/* Settles the input of this sample. The horizon update is left pending if there is a good plan. */
static FS_COMPACT void fs_conclude(fs_solver *s, fs_status status, const fs_real *x) {
    const int good = fs_has_plan(status);
    fs_describe(s, status);
    if (good) {
        if (!s->work.swept) /* a tail that has stayed as it was teaches nothing */
            fs_learn_cut(s);
        for (int i = 0; i < s->ocp.tree.nodes; i++)
            memcpy(s->plan[i], s->work.trial->point[i].v, sizeof s->plan[i]);
        s->plan_horizon = s->work.result.horizon;
        s->plan_reach = s->ocp.tree.horizon;
        s->plan_age = 0;
        memcpy(s->measured, x, sizeof s->measured);
    } else {
        s->plan_age += s->plan_age < FS_MAX_HORIZON;
        s->reason = FS_NAMED(REASON_FAILED);
    }
    /* A long solve that the budget cut short goes on. A short one on its unfinished tail would be
     * rejected, and leave it no budget. */
    const int stopped = status != FS_NAMED(SOLVED) && status != FS_NAMED(PATH_FOLLOWED);
    const int unfinished = FS_TAIL && !s->shortened && stopped && fs_budget_spent(&s->work);
    if (unfinished)
        s->reason = FS_NAMED(REASON_FAILED);
    s->next_horizon = s->fixed_horizon      ? s->fixed_horizon
                      : good && !unfinished ? 0
                                            : FS_MAX_HORIZON;
    s->has_root = 1;
    s->work.prepared = 0;
    s->converged = status == FS_NAMED(SOLVED);
    fs_pass_input(s, s->work.result.u);
}

static void fs_settle_horizon(fs_solver *s) {
    if (s->next_horizon != 0)
        return;
    fs_follow_plan(s);
    s->next_horizon = fs_next_horizon(s);
}

FS_INTERNAL fs_status fs_step(fs_solver *s, const fs_real *x) {
    fs_settle_horizon(s);
    fs_follow_parameters(s);
    const fs_status status = fs_solve_sample(s, x);
    fs_conclude(s, status, x);
    fs_settle_horizon(s);
    return status;
}

FS_INTERNAL fs_status fs_prepare(fs_solver *s, const fs_real *x) {
    fs_workspace *w = &s->work;
    fs_settle_horizon(s);
    fs_follow_parameters(s);
    const fs_status status = fs_solve_sample(s, x);
    fs_describe(s, status);
    s->next_horizon = w->result.horizon;
    w->prepared = 0;
    if (!fs_has_plan(status))
        return status;
    if (status == FS_NAMED(SOLVED)) { /* the plan is one small step better than the iterate */
        fs_swap_iterates(w);
        fs_invalidate(w);
    }
    w->prepared = fs_factor_iterate(w, 0.0);
    return status;
}

/* Returns whether the path from the preparation leads to a plan that the verifier passes. */
static int fs_follow_preparation(fs_solver *s, const fs_real *x, fs_status *status) {
    fs_workspace *w = &s->work;
    fs_pose_root(s, x);
    fs_spread_root(s);
    fs_align_angles(w->now->point[0].v + FS_NU, s->ocp.root);
    const int spreads = FS_HAS_SPREAD && s->ocp.delay.stages > 0 && s->ocp.tree.depth > 0;
    if (spreads)
        w->drift[0] = INFINITY;
    /* The path is the whole problem's, so it corrects a continuation too. */
    const int exact = s->converged && !(FS_TAIL && s->shortened) && !spreads;
    const fs_exit exit =
        fs_follow_path(w, s->ocp.root, exact, s->settings.max_iterations, &w->result.iterations);
    if (exit != FS_PATH_ENDED || (!FS_EXTEND && fs_too_short(s)))
        return 0;
    const fs_verdict verdict = fs_verify(&s->search, exit, NULL, 0);
    (void)fs_choose_branches(s, verdict.status, 0);
    *status = verdict.status;
    return verdict.status == FS_NAMED(PATH_FOLLOWED);
}

FS_INTERNAL fs_status fs_feedback(fs_solver *s, const fs_real *x) {
    fs_status status = FS_NAMED(STALLED);
    fs_follow_parameters(s);
    if (!s->work.prepared || !fs_follow_preparation(s, x, &status)) {
        s->work.result.fallback |= FS_NAMED(FALLBACK_FULL_SOLVE);
        s->work.result.iterations = 0; /* the solve has the whole budget, as after a lost path */
        fs_settle_horizon(s);
        status = fs_solve_sample(s, x);
    }
    fs_conclude(s, status, x);
    return status;
}

FS_INTERNAL void fs_skip(fs_solver *s) {
    fs_pose_root(s, FS_ESTIMATING(s) ? fs_estimate_now(s) : NULL);
    s->has_root |= FS_ESTIMATING(s);
    fs_pass_input(s, s->applied[0]);
    s->plan_age += s->plan_age < FS_MAX_HORIZON;
}

/* A preparation, or a horizon update along the path, moves the iterate off the plan. */
FS_INTERNAL int fs_holds_solution(fs_solver *s) {
    fs_workspace *w = &s->work;
    if (!s->warm || !s->converged || s->next_horizon == 0 || s->plan_reach != s->ocp.tree.horizon ||
        !(fs_distance(FS_NX, w->now->point[0].v + FS_NU, s->plan[0] + FS_NU) <=
          FS_EITHER(1e-12, 1e-6)))
        return 0;
    if (FS_TAIL && s->shortened) {
        s->shortened = w->result.iterations = 0;
        w->qp.timer.deadline = 0.0;
        s->converged = fs_sqp_solve(w, &s->search.sqp, FS_WARM) == FS_CONVERGED;
        w->qp.timer.deadline = s->settings.deadline;
        for (int i = 0; s->converged && i < s->ocp.tree.nodes; i++)
            memcpy(s->plan[i], w->trial->point[i].v, sizeof s->plan[i]);
    }
    return s->converged;
}
