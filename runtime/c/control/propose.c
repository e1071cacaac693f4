/* The horizon of one solve: the chosen one from the last plan, then the longest if that will not
 * do. */
#include "control.h"

#define FS_ROOT_ULPS 4.0      /* the rounding of a scaled measurement */
#define FS_INSIDE_BOUNDS 1e-2 /* keeps an input from a slope that is infinite on its bound */

/* Whether the model's slopes at the root are finite. */
static int fs_root_is_regular(fs_workspace *w) {
    fs_start_cold(w, FS_AT_ROOT, 0);
    fs_push_inside(w, FS_INSIDE_BOUNDS);
    fs_refresh(w, 0.0);
    return !fs_find_nan(w) || w->result.fault_stage > 0;
}

/* A measured state may lie where a slope is infinite, as an empty tank's does. That slope has no
 * bearing on the plan, since the state is given. So the state is moved by the size of its rounding,
 * to whichever side is regular. Returns 0 if none is. */
static FS_COMPACT int fs_ease_root(fs_solver *s) {
    fs_workspace *w = &s->work;
    const int fault = w->result.fault, node = w->result.fault_node, index = w->result.fault_index;
    fs_real given[FS_NY];
    memcpy(given, s->ocp.root, sizeof given);
    for (int side = 1; side >= -1; side -= 2) {
        for (int j = 0; j < FS_NY; j++) {
            const fs_real offset = fabs(fs_offset[FS_NU + j]) / fs_scale[FS_NU + j];
            const fs_real move = side * FS_ROOT_ULPS * FS_EPSILON * (1.0 + offset + fabs(given[j]));
            s->ocp.root[j] =
                given[j] + (given[j] > s->ocp.target[FS_NOMINAL].v[FS_NU + j] ? -move : move);
        }
        if (fs_root_is_regular(w))
            return 1;
    }
    memcpy(s->ocp.root, given, sizeof given);
    fs_note_fault(w, fault, node, 0, index, NAN);
    return 0;
}

#if FS_TAIL

static int fs_try_tail(fs_solver *s, fs_exit *exit) {
    if (!fs_tries_tail(s))
        return 0;
    s->shortened = fs_solve_on_tail(s, exit) ? FS_SEAM : 0;
    if (s->shortened)
        s->multistart.wait -= s->multistart.wait > 1;
    else
        s->work.result.fallback |= FS_NAMED(FALLBACK_RESTART);
    return s->shortened;
}
#else
#define fs_try_tail(s, exit) 0
#endif

static fs_exit fs_solve_at(fs_solver *s, const fs_entry *entry) {
    fs_workspace *w = &s->work;
    const fs_entry *longest =
        s->fixed_horizon && !FS_EXTEND ? entry : &fs_entries(s)[FS_HORIZONS - 1];
    fs_origin origin = s->warm ? FS_FROM_PLAN : FS_FROM_NOTHING;
    fs_exit exit = FS_NO_PROGRESS;
    if (s->warm)
        fs_start_warm(s, entry);
    if (s->warm && fs_try_tail(s, &exit))
        return exit;
    if (s->warm && entry != longest && !s->fixed_horizon) {
        exit = fs_solve_directly(&s->search);
        if (fs_leaves_plan(exit) || fs_budget_spent(w))
            return exit;
        w->result.fallback |= FS_NAMED(FALLBACK_RESTART);
        s->reason = FS_NAMED(REASON_FAILED);
        entry = longest;
        origin = FS_FROM_NOTHING;
    }
    fs_tree_select(&s->ocp.tree, entry);
    if (s->guessed) {
        fs_complete_guess(w);
        s->multistart.wait = s->multistart.interval = FS_FIRST_WAIT;
        w->weighed = s->guessed = 0;
        origin = FS_FROM_USERS_GUESS;
    }
    exit = fs_solve(&s->search, origin, &s->multistart);
    if (exit == FS_NOT_FINITE && w->result.fault_stage == 0 && fs_ease_root(s))
        exit = fs_solve(&s->search, FS_FROM_NOTHING, &s->multistart);
    if (!fs_leaves_plan(exit) && entry != longest && !fs_budget_spent(w)) {
        w->result.fallback |= FS_NAMED(FALLBACK_RESTART);
        fs_tree_select(&s->ocp.tree, longest);
        exit = fs_solve(&s->search, FS_FROM_NOTHING, &s->multistart);
    }
    return exit;
}

/* Solves at a longer horizon. The shorter plan is better than none. */
static fs_exit fs_lengthen(fs_solver *s, fs_exit exit, int *longer) {
    fs_workspace *w = &s->work;
    const fs_entry *shorter = fs_bank_entry(s, s->ocp.tree.horizon);
#if FS_EXTEND
    fs_copy_points(w, s->shorter, w->trial->point);
#else
    w->result.fallback |= FS_NAMED(FALLBACK_RESTART);
#endif
    s->warm = 1;
    s->reason = FS_NAMED(REASON_OUTSIDE);
    const int horizon = FS_EXTEND ? 2 * shorter->horizon : FS_MAX_HORIZON;
    const fs_exit again = fs_solve_at(s, fs_bank_entry(s, horizon));
    *longer = fs_leaves_plan(again) && !(FS_EXTEND && again != FS_CONVERGED && fs_budget_spent(w));
    if (*longer)
        return again;
    fs_tree_select(&s->ocp.tree, shorter);
#if FS_EXTEND
    fs_copy_points(w, w->now->point, s->shorter);
    fs_offer_again(w);
    w->best.kind = FS_NO_PLAN;
    w->best.met_holding = fs_keep_solution(w); /* as it had before */
    return exit;
#else
    (void)exit;
    return fs_solve(&s->search, FS_FROM_NOTHING, &s->multistart);
#endif
}

/* The horizon to begin with. */
static int fs_first_horizon(fs_solver *s) {
#if FS_SHRINKING /* the delay takes its share of what is left of the batch */
    const int whole = (int)s->settings.delay;
    const fs_real overrun = s->fixed_horizon > whole ? s->settings.delay - whole : 0.0;
    if (overrun != s->ocp.overrun || overrun > 0.0)
        fs_invalidate(&s->work);
    s->ocp.overrun = overrun;
    return s->fixed_horizon - whole;
#else
    if (s->fixed_horizon || FS_TAIL)
        return s->fixed_horizon ? s->next_horizon : FS_MAX_HORIZON;
    /* An adaptive horizon covers every change that the parameters preview. */
    const int previewed = s->last_change + fs_entries(s)[0].horizon;
    if (s->next_horizon < FS_MAX_HORIZON && fs_bank_entry(s, previewed)->horizon == FS_MAX_HORIZON)
        s->reason = FS_NAMED(REASON_NEWS);
    return s->next_horizon > previewed ? s->next_horizon : previewed;
#endif
}

FS_INTERNAL fs_exit fs_propose(fs_solver *s) {
    fs_workspace *w = &s->work;
    w->exact = s->settings.hessian == FS_NAMED(HESSIAN_EXACT);
    s->shortened = 0;
    fs_take_short_way(s);
    if (s->warm)
        fs_relax_integrator(w);
    fs_exit exit = fs_solve_at(s, fs_bank_entry(s, fs_first_horizon(s)));
    for (int longer = 1; longer && fs_leaves_plan(exit) && !fs_budget_spent(w) && fs_too_short(s);)
        exit = fs_lengthen(s, exit, &longer);
    /* A start need not have moved with time. Without one iteration, the last plan knows better. */
    if (exit == FS_STOPPED_OUTSIDE && w->result.iterations == 0 && fs_start_on_plan(s)) {
        s->shortened = 0;
        fs_offer_again(w);
        exit = fs_stop_early(w);
    }
    s->warm = fs_leaves_plan(exit);
    if (FS_CHECKS_SHORT && exit == FS_CONVERGED && !s->fixed_horizon &&
        s->ocp.tree.horizon < FS_MAX_HORIZON && !fs_short_plan_will_do(s)) {
        w->result.fallback |= FS_NAMED(FALLBACK_RESTART);
        s->reason = FS_NAMED(REASON_FAR);
        exit = fs_solve(&s->search, FS_FROM_PLAN, &s->multistart);
        s->warm = fs_leaves_plan(exit);
    }
    return exit;
}
