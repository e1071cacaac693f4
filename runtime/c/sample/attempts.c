/* One sample's solve: the chosen horizon from the last plan, then the longest if that will not do.
 */
#include "sample.h"

#define FS_ROOT_ULPS 4.0

/* Whether the model's slopes at this root are finite, with the inputs a little inside their bounds.
 */
static int fs_root_is_regular(fs_nlp *s, const fs_real *root) {
    fs_start_cold(s, FS_AT_ROOT, root);
    fs_push_inside(s, 1e-2);
    fs_refresh(s, 0.0);
    return !fs_find_nan(s) || s->result.fault_stage > 0;
}

/* A measured state may lie where a slope is infinite, as an empty tank's does. That slope has no
 * bearing on the plan, since the state is given. So the state is moved by the size of its rounding,
 * to whichever side is regular. Returns 0 if none is. */
static FS_APART int fs_ease_root(fs_nlp *s, fs_real *root) {
    const FS_PUBLIC(result) before = s->result;
    fs_real eased[FS_NX];
    int found = 0;
    for (int side = 1; side >= -1 && !found; side -= 2) {
        memcpy(eased, root, sizeof eased);
        for (int j = 0; j < FS_NY; j++) {
            const fs_real offset = fabs(fs_offset[FS_NU + j]) / fs_scale[FS_NU + j];
            const fs_real move = FS_ROOT_ULPS * FS_EPSILON * (1.0 + offset + fabs(root[j]));
            eased[j] += root[j] > s->target[FS_NOMINAL].v[FS_NU + j] ? -side * move : side * move;
        }
        found = fs_root_is_regular(s, eased);
    }
    if (found)
        memcpy(root, eased, sizeof eased);
    s->result = before;
    return found;
}

static fs_status fs_solve_at(fs_solver *solver, const fs_entry *entry, fs_real *root) {
    fs_nlp *s = &solver->nlp;
    const fs_entry *longest =
        solver->fixed_horizon && !FS_EXTEND ? entry : &solver->bank[FS_HORIZONS - 1];
    int warm = solver->warm;
    if (warm)
        fs_start_warm(s, entry, root);
    if (warm && entry != longest && !solver->fixed_horizon) {
        const fs_status status = fs_solve_directly(s);
        if (fs_has_plan(status) || fs_budget_spent(s))
            return status;
        s->result.fallback |= FS_NAMED(FALLBACK_RESTART);
        solver->reason = FS_NAMED(REASON_FAILED);
        entry = longest;
        warm = 0;
    }
    fs_tree_select(&s->tree, entry);
    if (solver->guessed) { /* the minimum that it leads to is the one that the user wants */
        fs_complete_guess(s, root);
        s->lookout.wait = s->lookout.interval = FS_FIRST_WAIT;
        s->weighed = solver->guessed = 0;
        warm = 1;
    }
    fs_status status = fs_search(s, warm, root);
    if (status == FS_NAMED(MODEL_NAN) && s->result.fault_stage == 0 && fs_ease_root(s, root))
        status = fs_search(s, 0, root);
    if (!fs_has_plan(status) && entry != longest && !fs_budget_spent(s)) {
        s->result.fallback |= FS_NAMED(FALLBACK_RESTART);
        fs_tree_select(&s->tree, longest);
        status = fs_search(s, 0, root);
    }
    return status;
}

/* Solves at a longer horizon. The shorter plan is better than none. */
static fs_status fs_lengthen(fs_solver *solver, fs_status status, fs_real *root, int *longer) {
    fs_nlp *s = &solver->nlp;
    const fs_entry *shorter = fs_bank_entry(solver, s->tree.horizon);
#if FS_EXTEND
    const fs_real residual = s->result.residual;
    solver->shorter.cost = s->trial->cost;
    memcpy(solver->shorter.point, s->trial->point, (size_t)s->tree.nodes * sizeof(fs_point));
#else
    s->result.fallback |= FS_NAMED(FALLBACK_RESTART);
#endif
    solver->warm = 1;
    solver->reason = FS_NAMED(REASON_OUTSIDE);
    const int horizon = FS_EXTEND ? 2 * shorter->horizon : FS_MAX_HORIZON;
    const fs_status again = fs_solve_at(solver, fs_bank_entry(solver, horizon), root);
    *longer = fs_has_plan(again) && !(FS_EXTEND && again != FS_NAMED(SOLVED) && fs_budget_spent(s));
    if (*longer)
        return again;
    fs_tree_select(&s->tree, shorter);
#if FS_EXTEND
    memcpy(s->now->point, solver->shorter.point, (size_t)s->tree.nodes * sizeof(fs_point));
    return fs_offer_again(s, status, residual);
#else
    (void)status;
    return fs_search(s, 0, root);
#endif
}

/* Solves with the problem's own terminal ingredients. */
static fs_status fs_solve_to_end(fs_solver *solver, fs_real *measured) {
    fs_nlp *s = &solver->nlp;
    fs_real root[FS_NX];
    fs_take_short_way(solver, measured);
    memcpy(root, measured, sizeof root);
    if (solver->warm)
        fs_relax_integrator(s);
    /* An adaptive horizon covers every change that the parameters preview. */
    const int previewed = solver->fixed_horizon ? 0 : solver->last_change + solver->bank[0].horizon;
    const int horizon = solver->next_horizon > previewed ? solver->next_horizon : previewed;
    if (solver->next_horizon < FS_MAX_HORIZON &&
        fs_bank_entry(solver, horizon)->horizon == FS_MAX_HORIZON)
        solver->reason = FS_NAMED(REASON_NEWS);
    fs_status status = fs_solve_at(solver, fs_bank_entry(solver, horizon), root);
    int longer = 1;
    while (longer && fs_has_plan(status) && !fs_budget_spent(s) && fs_too_short(solver, s->trial))
        status = fs_lengthen(solver, status, root, &longer);
    fs_renew_tail(solver, status);
    return status;
}

FS_INTERNAL fs_status fs_solve_sample(fs_solver *solver, fs_real *measured) {
    fs_nlp *s = &solver->nlp;
    fs_status status = FS_NAMED(STALLED);
    s->exact = s->settings.hessian == FS_NAMED(HESSIAN_EXACT);
    if (!fs_solve_on_tail(solver, measured, &status))
        status = fs_solve_to_end(solver, measured);
    if (fs_has_plan(status))
        s->result.fault = FS_NAMED(FAULT_NONE);
    solver->warm = fs_has_plan(status);
    solver->converged = status == FS_NAMED(SOLVED);
    return status;
}
