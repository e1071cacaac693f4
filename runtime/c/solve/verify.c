/* The verifier: the only source of the statuses solved, path_followed and stopped_feasible.
 *
 * A method's exit is a claim, and the checks here can only lower it. No budget skips them.
 * docs/statuses.md has the promises in the user's words. */
#include "solve.h"

#define FS_SAME_ROOT FS_EITHER(1e-9, 1e-4) /* relative; a path reaches its end but for rounding */

static fs_status fs_failure_status(fs_exit exit) {
    return exit == FS_LOCALLY_INFEASIBLE    ? FS_NAMED(INFEASIBLE)
           : exit == FS_TOO_MANY_ITERATIONS ? FS_NAMED(ITERATION_LIMIT)
           : exit == FS_SADDLE_POINT        ? FS_NAMED(NOT_MINIMUM)
           : exit == FS_NOT_FINITE          ? FS_NAMED(MODEL_NAN)
           : exit == FS_BADLY_INTEGRATED    ? FS_NAMED(INACCURATE)
                                            : FS_NAMED(STALLED);
}

/* No plan exists if the input applied last is further from its bounds than it may change. */
static void fs_blame_last_input(fs_workspace *w) {
    const fs_ocp *ocp = w->ocp;
    for (int k = 0; k < FS_NPREV; k++) {
        const int row = fs_change_row[k], j = fs_remembered[k];
        const fs_real last = ocp->root[FS_NY + k];
        const fs_real change = fs_scale[j] * (fs_clamp(last, ocp->lower[j], ocp->upper[j]) - last);
        if (row >= 0 && fs_outside(change / fs_row_scale[row], ocp->lower[row], ocp->upper[row]) >
                            w->settings->tolerance)
            fs_note_fault(w, FS_NAMED(FAULT_LAST_INPUT), 0, 0, j, -change);
    }
}

static int fs_starts_at_root(const fs_workspace *w) {
    const fs_real *root = w->ocp->root;
    return fs_distance(FS_NX, w->trial->point[0].v + FS_NU, root) <=
           FS_SAME_ROOT * (1.0 + fs_norm(FS_NX, root));
}

/* Whether a solution's own first stages are the samples in which its input acts, and so smooth that
 * the integrator's embedded estimate vouches for them. Its residuals have then checked the limits.
 */
static int fs_plan_shows_first_sample(fs_workspace *w, const fs_shortened *shortened) {
    const fs_ocp *ocp = w->ocp;
    const int solved = FS_TAIL && shortened ? FS_NAMED(MIN_HORIZON) : ocp->tree.horizon;
    fs_real roughness = 0.0;
    if (FS_BETWEEN || FS_GRID || FS_DURATION || ocp->delay.stages > 0 || FS_ACTING > solved)
        return 0;
    for (int i = 1; i < ocp->tree.first[FS_ACTING + 1]; i++)
        roughness = fs_max(roughness, w->roughness[i]);
    if (!(roughness <= FS_LIMIT_ACCURACY))
        return 0;
    w->result.integration_error = fs_max(w->result.integration_error, roughness);
    w->result.violation = shortened ? shortened->violation : w->now->worst;
    return 1;
}

/* The promise of all three statuses: the hard limits hold over the sample in which the input acts.
 * Returns the status that is left. */
static fs_status fs_verify_first_sample(fs_workspace *w, fs_status status, fs_verdict *verdict) {
    const fs_sample_check *check = &verdict->check;
    verdict->check = fs_check_first_sample(w);
    const fs_real error = check->error.size;
    const int crosses = check->excess > fs_limit_tolerance(w);
    w->result.violation = fs_max(check->excess, 0.0);
    w->result.integration_error = fs_max(w->result.integration_error, error);
    /* Half of the tolerance is the most that the integrator is left to take. */
    if (error > (crosses ? fs_limit_tolerance(w) / 2.0 : FS_REFINE_ABOVE) &&
        fs_refine_integrator(w))
        verdict->remedy = FS_MORE_SUBSTEPS;
    else if (crosses && !check->given && isfinite(check->excess))
        verdict->remedy = FS_BACK_OFF;

    if (error > FS_REFUSE_ABOVE) {
        fs_note_inaccuracy(w, check->error);
        w->best.kind = FS_NO_PLAN; /* so it is no candidate for the safe input either */
        verdict->remedy = verdict->remedy == FS_MORE_SUBSTEPS ? FS_MORE_SUBSTEPS : FS_NO_REMEDY;
        return FS_NAMED(INACCURATE);
    }
    if (!crosses)
        return status;
    const int node = w->ocp->tree.depth > 0 ? 1 + check->branch : 1;
    const fs_real amount = fs_row_scale[check->row] * check->excess;
    fs_note_fault(w, FS_NAMED(FAULT_VIOLATION), node, check->stage, check->row,
                  check->upper ? amount : -amount);
    return FS_NAMED(STOPPED_INFEASIBLE);
}

/* The further promises of solved. A plan that misses one is still a plan. */
static fs_status fs_verify_optimum(fs_workspace *w, const fs_shortened *shortened) {
    const fs_real tolerance = w->settings->tolerance;
    w->result.stationarity = shortened ? shortened->stationarity : fs_stationarity(w);
    const int whole = !w->ocp->adapts || w->ocp->tree.horizon == FS_MAX_HORIZON;
    w->result.input_error = shortened ? shortened->input_error : whole ? 0.0 : NAN;
    /* Where the user's own region is a constraint, a shorter horizon is a problem of its own. */
    const int near =
        w->result.input_error <= FS_MOST_INPUT_ERROR || !(shortened || FS_CHECKS_SHORT);
    w->result.integration_error = w->edge_error;
    if (!shortened)
        w->result.residual = fs_min(w->now->error, w->result.stationarity);
    if (w->best.kind != FS_SOLUTION)
        fs_note_fault(w, FS_NAMED(FAULT_HOLDING), 0, 0, 0, NAN);
    if (w->result.stationarity <= tolerance && near && w->best.kind == FS_SOLUTION &&
        w->best.met_holding)
        return FS_NAMED(SOLVED);
    return shortened || fs_max(w->now->worst, w->now->defect) <= tolerance
               ? FS_NAMED(STOPPED_FEASIBLE)
               : FS_NAMED(STOPPED_INFEASIBLE);
}

#if FS_CRITICAL
/* The same promises for the realisations that have no branch. */
static fs_status fs_verify_left_out(fs_search *s, fs_status status, int survey) {
    const fs_coverage coverage = fs_check_left_out(s->work, &s->left_out, survey);
    if (coverage == FS_CROSSES_NOW || coverage == FS_UNCHECKED_NOW)
        return FS_NAMED(STOPPED_INFEASIBLE);
    return coverage != FS_COVERED && status < FS_NAMED(STOPPED_FEASIBLE)
               ? FS_NAMED(STOPPED_FEASIBLE)
               : status;
}
#endif

FS_INTERNAL FS_COMPACT fs_verdict fs_verify(fs_search *s, fs_exit exit,
                                            const fs_shortened *shortened, int survey) {
    fs_workspace *w = s->work;
    fs_verdict verdict = {.status = fs_failure_status(exit), .remedy = FS_NO_REMEDY};
    w->result.stationarity = w->result.violation = w->result.input_error = NAN;
    w->result.integration_error = NAN;
#if FS_CRITICAL
    w->result.left_out = -1;
#endif
    if (exit == FS_LOCALLY_INFEASIBLE)
        fs_blame_last_input(w);
    if (!fs_leaves_plan(exit) || !fs_starts_at_root(w))
        return verdict;
    w->result.fault = FS_NAMED(FAULT_NONE);
    w->result.integration_error = 0.0;
    fs_status status = exit == FS_CONVERGED       ? fs_verify_optimum(w, shortened)
                       : exit == FS_PATH_ENDED    ? FS_NAMED(PATH_FOLLOWED)
                       : exit == FS_STOPPED_EARLY ? FS_NAMED(STOPPED_FEASIBLE)
                                                  : FS_NAMED(STOPPED_INFEASIBLE);
    if (status != FS_NAMED(SOLVED) || !fs_plan_shows_first_sample(w, shortened))
        status = fs_verify_first_sample(w, status, &verdict);
#if FS_CRITICAL
    if (fs_has_plan(status))
        status = fs_verify_left_out(s, status, survey);
#endif
    (void)survey;
    if (verdict.remedy == FS_BACK_OFF && exit == FS_STOPPED_OUTSIDE)
        verdict.remedy = FS_NO_REMEDY; /* the plan itself crosses */
    verdict.status = status;
    return verdict;
}
