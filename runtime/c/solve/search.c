/* The search for the best plan of one problem.
 *
 * Most solves end with the first method. Where that does poorly, or a cold start shows signs of
 * other minima, the interior point runs from one start after another until two agree (multistart).
 * In a build without it, the SQP does. */
#include "solve.h"

/* Neighbours differ in start and in barrier, so that their agreement means something. */
static const struct {
    fs_cold_start start;
    fs_real barrier;
} fs_starts[] = {{FS_SIMULATED, FS_HIGH_BARRIER},
                 {FS_STRAIGHT, FS_MEDIUM_BARRIER},
                 {FS_AT_ROOT, FS_MEDIUM_BARRIER},
                 {FS_SWINGING_BACK, FS_LOW_BARRIER},
                 {FS_SWINGING, FS_HIGH_BARRIER}};
enum { FS_STARTS = sizeof fs_starts / sizeof fs_starts[0] };

/* What the runs have come to so far. */
typedef struct {
    fs_multistart *multistart;
    fs_exit last;
    int may_continue; /* neither a budget nor a stopping rule has ended the search */
    int holds_best;   /* `now`, `trial` and the factors are those of the best solution */
    int agreeing;     /* runs that ended at its cost */
    int local;        /* a verdict of infeasible may hold only near where it was reached */
    int infeasible;   /* runs of the interior point that found no feasible plan */
    int doublings;    /* of a free duration's first guess */
    /* The failure that tells the user most. */
    fs_exit failure;
    int fault, fault_node, fault_stage, fault_index;
    fs_real fault_amount, residual;
} fs_runs;

/* The higher a failure ranks, the more it tells the user. */
static int fs_failure_rank(fs_exit exit) {
    return exit == FS_BADLY_INTEGRATED     ? 3
           : exit == FS_LOCALLY_INFEASIBLE ? 2
                                           : exit == FS_NOT_FINITE;
}

static void fs_note_failure(fs_search *s, int interior, fs_runs *runs) {
    fs_workspace *w = s->work;
    const FS_PUBLIC(result) *result = &w->result;
    if (fs_failure_rank(runs->last) >= fs_failure_rank(runs->failure)) {
        runs->failure = runs->last;
        runs->residual = result->residual;
        runs->fault = result->fault;
        runs->fault_node = result->fault_node;
        runs->fault_stage = result->fault_stage;
        runs->fault_index = result->fault_index;
        runs->fault_amount = result->fault_amount;
    }
    if ((interior || !FS_HAS_INTERIOR) && runs->last == FS_LOCALLY_INFEASIBLE) {
        /* Little can be done about an early stage, but many ways lead to a late one. */
        runs->local |= (s->interior.indefinite || FS_DURATION) &&
                       2 * result->fault_stage > w->ocp->tree.horizon + 1;
        runs->infeasible++;
    }
    /* Substeps that are too long for the plant can be why it failed. */
    if (FS_REFINEMENTS && interior && w->best.kind != FS_SOLUTION && runs->last != FS_NOT_FINITE &&
        fs_check_integrator(w, 0) == FS_REFINED)
        runs->infeasible = 0;
}

/* Runs one method from `now`. */
static void fs_attempt(fs_search *s, fs_method method, fs_real barrier, fs_runs *runs) {
    fs_workspace *w = s->work;
    const int interior = method == FS_INTERIOR ||
                         (method == FS_CHOSEN && w->settings->solver == FS_NAMED(SOLVER_INTERIOR));
    const fs_real before = w->best.kind == FS_SOLUTION ? w->best.cost : INFINITY;
    const fs_interior_options options = {barrier, 0, runs->infeasible > 0 && !runs->local};
    const fs_exit exit = runs->last = fs_run(s, method, options, runs->multistart);
    runs->holds_best = 0;
    if (exit == FS_CONVERGED) {
        const fs_real cost = w->trial->cost;
        const int same = fabs(cost - before) <= FS_SAME_MINIMUM * (1.0 + fabs(cost));
        const int best = fs_keep_solution(w);
        runs->holds_best = best && !interior;
        runs->agreeing = same ? runs->agreeing + 1 : best ? 1 : runs->agreeing;
        runs->multistart->has_others |= !same && before < INFINITY;
    } else if (exit == FS_JOINS_INCUMBENT) {
        runs->agreeing++;
    } else if (!fs_leaves_plan(exit)) {
        fs_note_failure(s, interior, runs);
    }
    runs->may_continue = (exit == FS_CONVERGED || !fs_leaves_plan(exit)) && !fs_budget_spent(w);
}

/* Returns 0 if the plant has no such start. */
static int fs_attempt_start(fs_search *s, int k, fs_runs *runs) {
    const int after_infeasible = runs->infeasible && s->work->best.kind < FS_FEASIBLE;
    runs->holds_best = 0;
    runs->doublings += after_infeasible; /* what cannot be done in that time may be done in twice */
    if (!fs_start_cold(s->work, fs_starts[k].start, runs->doublings))
        return 0;
    fs_attempt(s, FS_HAS_INTERIOR ? FS_INTERIOR : FS_EXACT_SQP,
               after_infeasible ? FS_CENTRING_BARRIER : fs_starts[k].barrier, runs);
    return 1;
}

static int fs_runs_agree(const fs_workspace *w, const fs_runs *runs) {
    if (w->best.kind == FS_SOLUTION)
        return runs->agreeing >= (w->nonconvex ? FS_AGREEING : 1);
    return w->best.kind != FS_FEASIBLE &&
           runs->infeasible >= (runs->local ? FS_AGREEING_LOCALLY_INFEASIBLE : FS_AGREEING);
}

static int fs_on_target(const fs_workspace *w) {
    const fs_target *target = &w->ocp->target[FS_NOMINAL];
    return target->exists && fs_distance(FS_ND, w->best.point[w->ocp->tree.inner].v + FS_NU,
                                         target->v + FS_NU) <= FS_ON_TARGET;
}

/* Warm solves follow their minimum even when a better one has opened elsewhere. So on a plant that
 * has shown several, or in a solve that needed the interior point anyway, one cold start is tried
 * as well. Each that gains nothing doubles the wait for the next (exponential backoff). */
static void fs_try_another_start(fs_search *s, fs_runs *runs) {
    fs_workspace *w = s->work;
    fs_multistart *multistart = runs->multistart;
    const fs_real before = w->best.cost;
    multistart->wait -= multistart->wait > 0;
    if (w->best.kind != FS_SOLUTION || multistart->wait > 0 ||
        (runs->holds_best && (!multistart->has_others || fs_on_target(w))))
        return;
    for (int k = 0; k < FS_STARTS; k++) {
        multistart->turn = (multistart->turn + 1) % FS_STARTS;
        if (fs_attempt_start(s, multistart->turn, runs))
            break;
    }
    const int gained = w->best.cost < before - FS_SAME_MINIMUM * (1.0 + fabs(before));
    w->result.fallback |= gained ? FS_NAMED(FALLBACK_RESTART) : 0;
    multistart->interval =
        gained ? FS_FIRST_WAIT
               : multistart->interval * (multistart->interval < FS_LONGEST_WAIT ? 2 : 1);
    multistart->wait = multistart->interval;
}

/* An easy solution still has to beat the simple simulations. */
static void fs_compare_simulations(fs_workspace *w) {
    fs_try_simulations(w);
    fs_restore_solution(w, w->ocp->tree.nodes);
}

/* Leaves the best plan in `trial` and `now`, and returns how it came about. */
static FS_COMPACT fs_exit fs_conclude_search(fs_search *s, fs_runs *runs, int guessed) {
    fs_workspace *w = s->work;
    const fs_incumbent *best = &w->best;
    if (!guessed && !FS_ON_TAIL(w->ocp)) /* where the caller compares over the whole horizon */
        fs_beats_holding(w);
    /* A plan cheaper than every solution leads to another, since this method only descends. */
    if (runs->may_continue && best->kind == FS_FEASIBLE) {
        fs_recall_best(w);
        fs_attempt(s, FS_DESCEND, 0.0, runs);
    }
    if (best->kind == FS_SOLUTION && !runs->holds_best && !fs_budget_spent(w)) {
        fs_recall_best(w);
        fs_attempt(s, FS_POLISH, 0.0, runs);
    }
    if (best->kind == FS_SOLUTION) {
        if (!runs->holds_best) {
            fs_recall_best(w);
            fs_offer_again(w);
        }
        if (guessed && !fs_beats_holding(w))
            fs_offer(w);
        return FS_CONVERGED;
    }
    /* Once the integrator has been found wrong, an early stop needs the same check. */
    const fs_exit last = runs->last;
    const int trusted = runs->failure != FS_BADLY_INTEGRATED ||
                        (best->kind == FS_FEASIBLE && fs_integrates_well(w, best->point));
    if (trusted && best->kind == FS_FEASIBLE && (fs_leaves_plan(last) || fs_budget_spent(w)) &&
        !(last == FS_STOPPED_EARLY && w->trial->cost <= best->cost)) {
        fs_recall_best(w);
        fs_offer_again(w);
        w->result.residual = NAN;
        return FS_STOPPED_EARLY;
    }
    if (trusted && (last == FS_STOPPED_EARLY || last == FS_STOPPED_OUTSIDE))
        return last;
    w->result.residual = runs->residual;
    if (runs->failure == FS_LOCALLY_INFEASIBLE && best->kind == FS_FEASIBLE) {
        w->result.fault = FS_NAMED(FAULT_NONE);
        return FS_NO_PROGRESS;
    }
    fs_note_fault(w, runs->fault, runs->fault_node, runs->fault_stage, runs->fault_index,
                  runs->fault_amount);
    if (runs->failure == FS_LOCALLY_INFEASIBLE && best->kind == FS_VIOLATING) {
        fs_recall_best(w);
        fs_evaluate(w, w->now, 0, w->ocp->tree.nodes, FS_VALUE);
        fs_find_violation(w);
    }
    return runs->failure;
}

static fs_runs fs_begin_search(fs_search *s, int warm, fs_multistart *multistart) {
    fs_workspace *w = s->work;
    const fs_runs runs = {.multistart = multistart,
                          .last = FS_NO_PROGRESS,
                          .failure = FS_NO_PROGRESS,
                          .may_continue = 1};
    w->best.kind = FS_NO_PLAN;
    w->best.met_holding = w->nonconvex = 0;
    w->weighed &= warm;
    s->cold = !warm;
    if (!warm) { /* which owes nothing to earlier solves */
        multistart->wait = multistart->interval = FS_FIRST_WAIT;
        multistart->first_iterations = 0;
        w->qp.last_shift = 0.0;
        for (int j = 0; j < FS_NV; j++)
            w->qp.unit[j] = w->qp.lightest = 1.0;
    }
    return runs;
}

FS_INTERNAL fs_exit fs_solve_directly(fs_search *s) {
    fs_multistart unused = {0, 0, 0, 0, 0};
    fs_runs runs = fs_begin_search(s, 1, &unused);
    fs_attempt(s, FS_CHOSEN, FS_WARM_BARRIER, &runs);
    runs.may_continue &= runs.last == FS_CONVERGED;
    return fs_conclude_search(s, &runs, 0);
}

FS_INTERNAL fs_exit fs_solve(fs_search *s, fs_origin origin, fs_multistart *multistart) {
    const int warm = origin != FS_FROM_NOTHING;
    fs_workspace *w = s->work;
    const int interior = w->settings->solver == FS_NAMED(SOLVER_INTERIOR);
    fs_runs runs = fs_begin_search(s, warm, multistart);
    if (!warm && !interior)
        fs_start_first(w);
    if (warm || !interior) { /* else `now` is no start for this root; the table has its own */
        fs_attempt(s, FS_CHOSEN, FS_WARM_BARRIER, &runs);
        if (runs.may_continue && !w->exact && w->best.kind != FS_SOLUTION)
            fs_attempt(s, FS_EXACT_SQP, 0.0, &runs);
    }
    if (FS_HAS_INTERIOR && runs.may_continue && w->best.kind != FS_SOLUTION && !interior) {
        w->result.fallback |= FS_NAMED(FALLBACK_INTERIOR);
        if (warm)
            fs_attempt(s, FS_INTERIOR, FS_WARM_BARRIER, &runs);
    }

    if (runs.may_continue && w->best.kind == FS_SOLUTION && warm) {
        if (w->nonconvex)
            fs_compare_simulations(w);
        fs_try_another_start(s, &runs);
    } else if (runs.may_continue && w->best.kind == FS_SOLUTION && fs_runs_agree(w, &runs)) {
        fs_compare_simulations(w);
    } else {
        for (int k = 0; k < FS_STARTS && runs.may_continue && !fs_runs_agree(w, &runs); k++) {
            w->result.fallback |= warm ? FS_NAMED(FALLBACK_RESTART) : 0;
            fs_attempt_start(s, k, &runs);
        }
    }
    return fs_conclude_search(s, &runs, origin == FS_FROM_USERS_GUESS);
}
