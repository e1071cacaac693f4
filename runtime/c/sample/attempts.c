/* One sample's solve: the chosen horizon from the last plan, then the longest from other starts. */
#include "../nlp/nlp.h"

static fs_status fs_run_solver(fs_solver *s) {
    s->result.fault = FS_NAMED(FAULT_NONE);
#if FS_ACADOS
    return fs_acados_solve(s);
#else
    return s->settings.solver == FS_NAMED(SOLVER_FEASIBLE) ? fs_feasible_solve(s)
                                                           : fs_sqp_solve(s, 0);
#endif
}

/* The failure that tells the user most is the one reported. */
static int fs_insight(fs_status status) {
    return status == FS_NAMED(INFEASIBLE) ? 2 : status == FS_NAMED(MODEL_NAN);
}

static fs_status fs_solve_with_restarts(fs_solver *s, const double *root) {
    /* An adaptive horizon covers every change that the parameters preview. */
    const int previewed = s->last_change + s->bank[0].horizon;
    const fs_entry *entry = fs_bank_entry(
        s, s->fixed_horizon || s->next_horizon > previewed ? s->next_horizon : previewed);
    const fs_entry *longest = s->fixed_horizon && !FS_EXTEND ? entry : &s->bank[FS_HORIZONS - 1];
    const int cold = !s->warm && entry == longest;
    if (s->warm)
        fs_start_warm(s, entry, root);
    else
        fs_start_at_target(s, entry, root);
    fs_status status = fs_run_solver(s);

    for (int simulated = cold; simulated < 2; simulated++) {
        if (fs_has_plan(status) || fs_budget_spent(s))
            break;
        const FS_PUBLIC(result) before = s->result;
        const int was_longest = s->tree.horizon == longest->horizon;
        if (!simulated)
            fs_start_at_target(s, longest, root);
        else if (!fs_start_simulated(s, longest, root))
            break;
        s->result.fallback |= FS_NAMED(FALLBACK_RESTART);
        const fs_status again = fs_run_solver(s);
        if (was_longest && again == status && status == FS_NAMED(INFEASIBLE))
            break; /* two starts agree */
        if (fs_has_plan(again) || !was_longest || fs_insight(again) >= fs_insight(status)) {
            status = again;
        } else {
            s->result.residual = before.residual;
            s->result.fault = before.fault;
            s->result.fault_index = before.fault_index;
            s->result.fault_stage = before.fault_stage;
            s->result.fault_node = before.fault_node;
            s->result.fault_amount = before.fault_amount;
        }
    }
    return status;
}

FS_INTERNAL fs_status fs_solve_sample(fs_solver *s, const double *root) {
    fs_status status = fs_solve_with_restarts(s, root);
    while (fs_has_plan(status) && !fs_budget_spent(s) && fs_too_short(s, s->trial)) {
        const int shorter = s->tree.horizon;
        s->warm = 1;
        s->next_horizon = FS_EXTEND ? 2 * shorter : FS_MAX_HORIZON;
        s->result.fallback |= FS_EXTEND ? 0 : FS_NAMED(FALLBACK_RESTART);
        status = fs_solve_with_restarts(s, root);
        if (!fs_has_plan(status)) { /* the shorter plan is better than none */
            fs_start_at_target(s, fs_bank_entry(s, shorter), root);
            status = fs_run_solver(s);
            break;
        }
    }
    s->warm = fs_has_plan(status);
    s->converged = status == FS_NAMED(SOLVED);
    return status;
}
