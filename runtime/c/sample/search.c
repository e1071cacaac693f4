/* The search for the best plan at one horizon.
 *
 * Most samples end with the first solver. Where that does poorly, or a cold start shows signs of
 * other minima, the interior point runs from one start after another until two agree. */
#include "sample.h"

#define FS_WARM_BARRIER KNOB(MUW, 1e-4)
#define FS_SAME_MINIMUM 1e-5 /* relative, in the cost */

/* What the attempts have come to so far. */
typedef struct {
    fs_status status;           /* of the last attempt */
    int holds_best;             /* `now`, `trial` and the factors are those of the best solution */
    int agreeing, infeasible;   /* attempts that ended at its cost, and with no feasible plan */
    fs_status failure;          /* the one that tells the user most, with its fault */
    FS_PUBLIC(result) fault;
} fs_tally;

typedef fs_status (*fs_method)(fs_nlp *s);

static fs_status fs_first_solver(fs_nlp *s) {
#if FS_ACADOS
    return fs_acados_solve(s);
#else
    if (s->settings.solver == FS_NAMED(SOLVER_FEASIBLE))
        return fs_feasible_solve(s);
    return fs_sqp_solve(s, fs_affordable_mode(s));
#endif
}

static fs_status fs_exact_sqp(fs_nlp *s) {
    s->exact = 1;
    fs_invalidate(s);
    return fs_sqp_solve(s, fs_affordable_mode(s));
}

static fs_status fs_finishing_sqp(fs_nlp *s) {
    return fs_sqp_solve(s, FS_FINISHING);
}

/* Solves, and again with more substeps while the integrator asks for them. Without a method, it
 * runs the interior point from this barrier parameter. */
static fs_status fs_solve_accurately(fs_nlp *s, fs_method method, double barrier) {
    s->result.fault = FS_NAMED(FAULT_NONE);
    fs_status status = method ? method(s) : fs_interior_point_solve(s, barrier);
    while (status == FS_NAMED(SOLVED)) {
        const fs_accuracy accuracy = fs_check_integrator(s);
        if (accuracy != FS_REFINED)
            return accuracy == FS_ACCURATE ? status : FS_NAMED(INACCURATE);
        status = method ? fs_sqp_solve(s, fs_affordable_mode(s))
                        : fs_interior_point_solve(s, FS_WARM_BARRIER);
    }
    return status;
}

static int fs_insight(fs_status status) {
    return status == FS_NAMED(INACCURATE)   ? 3
           : status == FS_NAMED(INFEASIBLE) ? 2
                                            : status == FS_NAMED(MODEL_NAN);
}

/* Runs one method from `now`. Returns whether the search may go on. */
static int fs_attempt(fs_nlp *s, fs_method method, double barrier, fs_tally *tally) {
    const int had = s->best.kind == FS_SOLUTION;
    const double before = s->best.cost;
    const fs_status status = tally->status = fs_solve_accurately(s, method, barrier);
    TRACE("attempt: %s after %d, cost %.7g winding %d refinements %d\n", FS_PUBLIC(status_text)(status), s->result.iterations, s->trial->cost * FS_COST_SCALE, s->winding, s->work.integrator.refinements);
    tally->holds_best = status == FS_NAMED(SOLVED) && fs_keep_solution(s) && method;
    if (s->best.kind == FS_SOLUTION) {
        const double margin = FS_SAME_MINIMUM * (1.0 + fabs(before));
        if (!had || s->best.cost < before - margin)
            tally->agreeing = 1;
        else
            tally->agreeing += status == FS_NAMED(SOLVED) && s->trial->cost <= before + margin;
    }
    if (fs_has_plan(status))
        return status == FS_NAMED(SOLVED) && !fs_budget_spent(s);
    tally->infeasible += status == FS_NAMED(INFEASIBLE) && method != fs_first_solver;
    if (fs_insight(status) >= fs_insight(tally->failure)) {
        tally->failure = status;
        tally->fault = s->result;
    }
    /* Steps that are too long for the plant can be why it failed. */
    if (FS_REFINEMENTS && s->best.kind != FS_SOLUTION && method != fs_first_solver &&
        status != FS_NAMED(MODEL_NAN) && fs_check_integrator(s) == FS_REFINED)
        tally->infeasible = 0;
    return !fs_budget_spent(s);
}

static int fs_settled(const fs_nlp *s, const fs_tally *tally) {
    if (s->best.kind == FS_SOLUTION)
        return tally->agreeing >= (s->winding ? KNOB(AGREE, 2) : 1);
    return s->best.kind != FS_FEASIBLE && tally->infeasible >= KNOB(INFEAS, 3);
}

static void fs_try_cold_starts(fs_nlp *s, const double *root, fs_tally *tally) {
    static const struct {
        fs_cold_start start;
        double barrier;
    } starts[] = {{FS_SIMULATED, 1.0},     {FS_STRAIGHT, 3e-2}, {FS_AT_ROOT, 3e-2},
                  {FS_SWINGING_BACK, 1e-3}, {FS_SWINGING, 1.0},  {FS_STABILISED, 1.0}};
    for (size_t k = 0; k < sizeof starts / sizeof *starts && !fs_settled(s, tally); k++) {
        if (!((int)KNOB(STARTS, 255) >> k & 1))
            continue;
        tally->holds_best = 0;
        if (fs_start_cold(s, starts[k].start, root) && !fs_attempt(s, NULL, KNOB(MU0, 0) ? KNOB(MU0, 0) : tally->infeasible && s->best.kind < FS_FEASIBLE ? KNOB(MUI, 10) : starts[k].barrier, tally))
            return;
    }
}

/* Leaves the best plan in `trial` and `now`, and returns what is to be said of it. */
static fs_status fs_conclude_search(fs_nlp *s, fs_tally *tally) {
    if (s->best.kind == FS_SOLUTION && !tally->holds_best && !fs_budget_spent(s)) {
        fs_recall_best(s);
        fs_attempt(s, fs_finishing_sqp, 0.0, tally);
    }
    const fs_status last = tally->status;
    if (tally->holds_best && s->best.kind == FS_SOLUTION)
        return FS_NAMED(SOLVED);
    if (last == FS_NAMED(STOPPED_FEASIBLE) &&
        (s->best.kind < FS_FEASIBLE || (s->best.kind == FS_FEASIBLE && s->trial->cost <= s->best.cost)))
        return last;
    if (s->best.kind == FS_SOLUTION || (s->best.kind == FS_FEASIBLE && (fs_has_plan(last) || fs_budget_spent(s)))) {
        fs_recall_best(s);
        fs_begin_qps(s);
        fs_factor_iterate(s, 0.0);
        s->result.residual = s->best.kind == FS_SOLUTION ? s->best.residual : NAN;
        return fs_offer(s, s->best.kind == FS_SOLUTION ? FS_NAMED(SOLVED) : FS_NAMED(STOPPED_FEASIBLE));
    }
    if (last == FS_NAMED(STOPPED_INFEASIBLE))
        return last;
    s->result.residual = tally->fault.residual;
    fs_note_fault(s, tally->fault.fault, tally->fault.fault_node, tally->fault.fault_stage,
                  tally->fault.fault_index, tally->fault.fault_amount);
    if (tally->failure == FS_NAMED(INFEASIBLE) && s->best.kind == FS_FEASIBLE) {
        s->result.fault = FS_NAMED(FAULT_NONE);
        return FS_NAMED(STALLED);
    }
    return tally->failure;
}

FS_INTERNAL fs_status fs_solve_directly(fs_nlp *s) {
    const int interior = s->settings.solver == FS_NAMED(SOLVER_INTERIOR);
    fs_tally tally = {.status = FS_NAMED(STALLED), .failure = FS_NAMED(STALLED)};
    s->best.kind = FS_NO_PLAN;
    fs_attempt(s, interior ? NULL : fs_first_solver, FS_WARM_BARRIER, &tally);
    return fs_conclude_search(s, &tally);
}

FS_INTERNAL fs_status fs_search(fs_nlp *s, int warm, const double *root) {
    const int interior = s->settings.solver == FS_NAMED(SOLVER_INTERIOR);
    fs_tally tally = {.status = FS_NAMED(STALLED), .failure = FS_NAMED(STALLED)};
    int going = 1;
    s->best.kind = FS_NO_PLAN;
    s->winding = 0;
    s->weighed &= warm;
    if (!warm && !fs_start_cold(s, FS_AT_TARGET, root))
        fs_start_cold(s, FS_AT_ROOT, root);
    if (!interior && KNOB(SQP, 1))
        going = fs_attempt(s, fs_first_solver, 0.0, &tally);
    if (going && !s->exact && !interior && tally.status == FS_NAMED(ITERATION_LIMIT))
        going = fs_attempt(s, fs_exact_sqp, 0.0, &tally);
    if (going && warm && s->best.kind != FS_SOLUTION) {
        s->result.fallback |= interior ? 0 : FS_NAMED(FALLBACK_INTERIOR);
        going = fs_attempt(s, NULL, FS_WARM_BARRIER, &tally);
    }
    if (going && !(warm && s->best.kind == FS_SOLUTION)) {
        if (!fs_settled(s, &tally)) {
            s->result.fallback |= warm ? FS_NAMED(FALLBACK_RESTART) : 0;
            s->result.fallback |= interior || tally.holds_best ? 0 : FS_NAMED(FALLBACK_INTERIOR);
            fs_try_cold_starts(s, root, &tally);
        } else {
            fs_try_simulations(s);
            if (tally.holds_best && s->best.kind == FS_SOLUTION) {
                memcpy(s->trial->point, s->best.point, (size_t)s->tree.nodes * sizeof(fs_point));
                s->trial->cost = s->best.cost;
            }
        }
    }
    /* The feasible solver's cost only falls, so it ends no worse than the plan that it is given. */
    if (!FS_ACADOS || 1)
    if (KNOB(POLISH,1) && s->best.kind == FS_FEASIBLE && !fs_budget_spent(s) && (going || tally.status == FS_NAMED(SOLVED))) {
        fs_recall_best(s);
        fs_attempt(s, fs_feasible_solve, 0.0, &tally);
    }
    return fs_conclude_search(s, &tally);
}
