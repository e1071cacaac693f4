/* The search for the best plan at one horizon.
 *
 * Most samples end with the first solver. Where that does poorly, or a cold start shows signs of
 * other minima, the interior point runs from one start after another until two agree. In a build
 * without it, the SQP does. */
#include "sample.h"

#define FS_WARM_BARRIER 1e-4
#define FS_CENTRING_BARRIER                                                                        \
    10.0 /* draws a plan away from all its limits before the cost counts                           \
          */
#define FS_SAME_MINIMUM FS_EITHER(1e-5, 2e-4) /* relative, in the cost */
#define FS_LONGEST_WAIT 1024
#define FS_AGREEING 2
#define FS_ON_TARGET 0.01 /* a plan that ends this near it has nowhere better to go */
#define FS_AGREEING_INFEASIBLE 2
#define FS_DOUBTING_INFEASIBLE 5

/* Neighbours differ in start and in barrier, so that their agreement means something. */
static const struct {
    fs_cold_start start;
    fs_real barrier;
} fs_rivals[] = {{FS_SIMULATED, 1.0},      {FS_STRAIGHT, 3e-2}, {FS_AT_ROOT, 3e-2},
                 {FS_SWINGING_BACK, 1e-3}, {FS_SWINGING, 1.0},  {FS_STABILISED, 1.0}};
enum { FS_RIVALS = sizeof fs_rivals / sizeof fs_rivals[0] };

typedef enum { FS_FIRST, FS_EXACT_SQP, FS_POLISH, FS_DESCEND, FS_INTERIOR } fs_method;

/* What the attempts have come to so far. */
typedef struct {
    fs_status last;
    int going;      /* neither a budget nor a stopping rule has ended the search */
    int holds_best; /* `now`, `trial` and the factors are those of the best solution */
    int agreeing;   /* attempts that ended at its cost */
    int doubtful;   /* a verdict of infeasible may hold only near where it was reached */
    int infeasible; /* runs of the interior point that found no feasible plan */
    /* The failure that tells the user most. */
    fs_status failure;
    int fault, fault_node, fault_stage, fault_index;
    fs_real fault_amount, residual;
} fs_tally;

static fs_status fs_run(fs_nlp *s, fs_method method, fs_real barrier) {
    if (fs_work_spent(s)) { /* a solver would make one iteration before it asks */
        fs_begin_qps(s);
        fs_factor_iterate(s, 0.0);
        s->result.residual = s->now->error;
        return isfinite(s->now->error) ? fs_stop_early(s) : fs_fail(s, FS_NAMED(STALLED));
    }
    if (method == FS_FIRST && s->settings.solver != FS_NAMED(SOLVER_SQP))
        method = s->settings.solver == FS_NAMED(SOLVER_FEASIBLE) ? FS_DESCEND : FS_INTERIOR;
#if FS_ACADOS
    if (method == FS_FIRST && !FS_STOPS_SHORT(s) && !FS_ANCHORED(s))
        return fs_acados_solve(s);
#endif
    if (method == FS_EXACT_SQP || method == FS_INTERIOR) {
        s->exact = 1;
        fs_invalidate(s);
    }
    if (FS_HAS_INTERIOR && method == FS_INTERIOR)
        return fs_interior_point_solve(s, barrier);
    if (FS_HAS_FEASIBLE && method == FS_DESCEND)
        return fs_feasible_solve(s);
    return fs_sqp_solve(s, method == FS_POLISH ? FS_FINISHING : fs_affordable_mode(s));
}

/* Solves, and again with more substeps while the integrator asks for them. */
static fs_status fs_run_accurately(fs_nlp *s, fs_method method, fs_real barrier) {
    s->result.fault = FS_NAMED(FAULT_NONE);
    for (;; barrier = FS_WARM_BARRIER) {
        const fs_status status = fs_run(s, method, barrier);
        if (status != FS_NAMED(SOLVED) || fs_is_outdone(s))
            return status;
        const fs_accuracy accuracy = fs_check_integrator(s);
        if (accuracy != FS_REFINED)
            return accuracy == FS_ACCURATE ? status : FS_NAMED(INACCURATE);
    }
}

static int fs_insight(fs_status status) {
    return status == FS_NAMED(INACCURATE)   ? 3
           : status == FS_NAMED(INFEASIBLE) ? 2
                                            : status == FS_NAMED(MODEL_NAN);
}

static void fs_note_failure(fs_nlp *s, int interior, fs_tally *tally) {
    const FS_PUBLIC(result) *result = &s->result;
    if (fs_insight(tally->last) >= fs_insight(tally->failure)) {
        tally->failure = tally->last;
        tally->residual = result->residual;
        tally->fault = result->fault;
        tally->fault_node = result->fault_node;
        tally->fault_stage = result->fault_stage;
        tally->fault_index = result->fault_index;
        tally->fault_amount = result->fault_amount;
    }
    if ((interior || !FS_HAS_INTERIOR) && tally->last == FS_NAMED(INFEASIBLE)) {
        /* Little can be done about an early stage, but many ways lead to a late one. */
        tally->doubtful |=
            (s->ip.indefinite || FS_DURATION) && 2 * result->fault_stage > s->tree.horizon + 1;
        tally->infeasible++;
    }
    /* Substeps that are too long for the plant can be why it failed. */
    if (FS_REFINEMENTS && interior && s->best.kind != FS_SOLUTION &&
        tally->last != FS_NAMED(MODEL_NAN) && fs_check_integrator(s) == FS_REFINED)
        tally->infeasible = 0;
}

/* Runs one method from `now`. */
static void fs_attempt(fs_nlp *s, fs_method method, fs_real barrier, fs_tally *tally) {
    const int interior = method == FS_INTERIOR ||
                         (method == FS_FIRST && s->settings.solver == FS_NAMED(SOLVER_INTERIOR));
    const fs_real before = s->best.kind == FS_SOLUTION ? s->best.cost : INFINITY;
    s->doubted = tally->infeasible == 0 ? FS_UNDOUBTED
                 : tally->doubtful      ? FS_DOUBTED
                                        : FS_TO_CONFIRM;
    tally->last = fs_run_accurately(s, method, barrier);
    tally->holds_best = 0;
    if (tally->last == FS_NAMED(SOLVED)) {
        const fs_real cost = s->trial->cost;
        const int same = fabs(cost - before) <= FS_SAME_MINIMUM * (1.0 + fabs(cost));
        const int best = fs_keep_solution(s);
        tally->holds_best = best && !interior;
        tally->agreeing = same ? tally->agreeing + 1 : best ? 1 : tally->agreeing;
        s->lookout.has_others |= !same && before < INFINITY;
    } else if (interior && s->ip.rivalry != FS_UNDECIDED) {
        tally->agreeing += s->ip.rivalry == FS_JOINS_BEST;
        s->lookout.has_others |= s->ip.rivalry == FS_DEARER;
    } else if (!fs_has_plan(tally->last)) {
        fs_note_failure(s, interior, tally);
    }
    tally->going =
        (tally->last == FS_NAMED(SOLVED) || !fs_has_plan(tally->last)) && !fs_budget_spent(s);
}

/* Returns 0 if the plant has no such start. */
static int fs_attempt_rival(fs_nlp *s, int k, const fs_real *root, fs_tally *tally) {
    const int cornered = tally->infeasible && s->best.kind < FS_FEASIBLE;
    tally->holds_best = 0;
    if (FS_DURATION && cornered) { /* what cannot be done in that time may be done in twice */
        fs_real *duration = &s->last_input[FS_NU - 1];
        *duration = fs_min(2.0 * *duration + fs_offset[FS_NU - 1] / fs_scale[FS_NU - 1],
                           s->upper[FS_NU - 1]);
    }
    if (!fs_start_cold(s, fs_rivals[k].start, root))
        return 0;
    fs_attempt(s, FS_HAS_INTERIOR ? FS_INTERIOR : FS_EXACT_SQP,
               cornered ? FS_CENTRING_BARRIER : fs_rivals[k].barrier, tally);
    return 1;
}

static int fs_settled(const fs_nlp *s, const fs_tally *tally) {
    if (s->best.kind == FS_SOLUTION)
        return tally->agreeing >= (s->winding ? FS_AGREEING : 1);
    return s->best.kind != FS_FEASIBLE &&
           tally->infeasible >= (tally->doubtful ? FS_DOUBTING_INFEASIBLE : FS_AGREEING_INFEASIBLE);
}

static int fs_on_target(const fs_nlp *s) {
    const fs_target *target = &s->target[FS_NOMINAL];
    return target->exists && fs_distance(FS_ND, s->best.point[s->tree.inner].v + FS_NU,
                                         target->v + FS_NU) <= FS_ON_TARGET;
}

/* A warm loop follows its minimum even when a better one has opened elsewhere. So on a plant that
 * has shown several, or in a sample that needed the interior point anyway, one cold start is tried
 * as well. Each that gains nothing doubles the wait for the next. */
static void fs_look_around(fs_nlp *s, const fs_real *root, fs_tally *tally) {
    fs_lookout *lookout = &s->lookout;
    const fs_real before = s->best.cost;
    lookout->wait -= lookout->wait > 0;
    if (s->best.kind != FS_SOLUTION || lookout->wait > 0 ||
        (tally->holds_best && (!lookout->has_others || fs_on_target(s))))
        return;
    for (int k = 0; k < FS_RIVALS; k++) {
        lookout->turn = (lookout->turn + 1) % FS_RIVALS;
        if (fs_attempt_rival(s, lookout->turn, root, tally))
            break;
    }
    const int gained = s->best.cost < before - FS_SAME_MINIMUM * (1.0 + fabs(before));
    s->result.fallback |= gained ? FS_NAMED(FALLBACK_RESTART) : 0;
    lookout->interval =
        gained ? FS_FIRST_WAIT : lookout->interval * (lookout->interval < FS_LONGEST_WAIT ? 2 : 1);
    lookout->wait = lookout->interval;
}

/* An easy solution still has to beat the simple simulations, which overwrite `trial`. */
static void fs_compare_simulations(fs_nlp *s) {
    fs_try_simulations(s);
    memcpy(s->trial->point, s->best.point, (size_t)s->tree.nodes * sizeof(fs_point));
    s->trial->cost = s->best.cost;
}

/* Leaves the best plan in `trial` and `now`, and returns what is to be said of it. */
static fs_status fs_conclude_search(fs_nlp *s, fs_tally *tally) {
    const fs_incumbent *best = &s->best;
    if (best->kind == FS_SOLUTION && !tally->holds_best && !fs_budget_spent(s)) {
        fs_recall_best(s);
        fs_attempt(s, FS_POLISH, 0.0, tally);
    }
    const fs_status last = tally->last;
    if (best->kind == FS_SOLUTION && tally->holds_best)
        return FS_NAMED(SOLVED);
    /* Once the integrator has been found wrong, an early stop needs the same check. */
    const int trusted = best->kind == FS_SOLUTION || tally->failure != FS_NAMED(INACCURATE) ||
                        (best->kind == FS_FEASIBLE && fs_integrates_well(s, best->point));
    if (trusted && best->kind != FS_SOLUTION && last == FS_NAMED(STOPPED_FEASIBLE) &&
        (best->kind != FS_FEASIBLE || s->trial->cost <= best->cost))
        return last;
    if (best->kind == FS_SOLUTION ||
        (trusted && best->kind == FS_FEASIBLE && (fs_has_plan(last) || fs_budget_spent(s)))) {
        fs_recall_best(s);
        return fs_offer_again(
            s, best->kind == FS_SOLUTION ? FS_NAMED(SOLVED) : FS_NAMED(STOPPED_FEASIBLE),
            best->kind == FS_SOLUTION ? best->residual : NAN);
    }
    if (trusted && last == FS_NAMED(STOPPED_INFEASIBLE))
        return last;
    s->result.residual = tally->residual;
    if (tally->failure == FS_NAMED(INFEASIBLE) && best->kind == FS_FEASIBLE) {
        s->result.fault = FS_NAMED(FAULT_NONE);
        return FS_NAMED(STALLED);
    }
    fs_note_fault(s, tally->fault, tally->fault_node, tally->fault_stage, tally->fault_index,
                  tally->fault_amount);
    if (tally->failure == FS_NAMED(INFEASIBLE) && best->kind == FS_VIOLATING) {
        fs_recall_best(s);
        fs_evaluate(s, s->now, 0, s->tree.nodes, FS_VALUE);
        fs_find_violation(s);
    }
    return tally->failure;
}

static fs_tally fs_begin_search(fs_nlp *s, int warm) {
    const fs_tally tally = {.last = FS_NAMED(STALLED), .failure = FS_NAMED(STALLED), .going = 1};
    s->best.kind = FS_NO_PLAN;
    s->winding = 0;
    s->cold = !warm;
    s->weighed &= warm;
    if (!warm) { /* which owes nothing to earlier solves */
        s->lookout.wait = s->lookout.interval = FS_FIRST_WAIT;
        s->lookout.effort = 0;
        s->qp.last_shift = 0.0;
        for (int j = 0; j < FS_NV; j++)
            s->qp.unit[j] = s->qp.lightest = 1.0;
    }
    return tally;
}

FS_INTERNAL fs_status fs_solve_directly(fs_nlp *s) {
    fs_tally tally = fs_begin_search(s, 1);
    fs_attempt(s, FS_FIRST, FS_WARM_BARRIER, &tally);
    return fs_conclude_search(s, &tally);
}

FS_INTERNAL fs_status fs_search(fs_nlp *s, int warm, const fs_real *root) {
    const int own = s->settings.solver == FS_NAMED(SOLVER_INTERIOR);
    fs_tally tally = fs_begin_search(s, warm);
    if (!warm && !own)
        fs_start_first(s, root);
    if (warm || !own) { /* else `now` is no start for this root; the rivals make their own */
        fs_attempt(s, FS_FIRST, FS_WARM_BARRIER, &tally);
        if (tally.going && !s->exact && s->best.kind != FS_SOLUTION)
            fs_attempt(s, FS_EXACT_SQP, 0.0, &tally);
    }
    if (FS_HAS_INTERIOR && tally.going && s->best.kind != FS_SOLUTION && !own) {
        s->result.fallback |= FS_NAMED(FALLBACK_INTERIOR);
        if (warm)
            fs_attempt(s, FS_INTERIOR, FS_WARM_BARRIER, &tally);
    }

    if (tally.going && s->best.kind == FS_SOLUTION && warm) {
        if (s->winding)
            fs_compare_simulations(s);
        fs_look_around(s, root, &tally);
    } else if (tally.going && s->best.kind == FS_SOLUTION && fs_settled(s, &tally)) {
        fs_compare_simulations(s);
    } else {
        for (int k = 0; k < FS_RIVALS && tally.going && !fs_settled(s, &tally); k++) {
            s->result.fallback |= warm ? FS_NAMED(FALLBACK_RESTART) : 0;
            fs_attempt_rival(s, k, root, &tally);
        }
    }
    /* A plan cheaper than every solution leads to another, since this solver only descends. */
    if (tally.going && s->best.kind == FS_FEASIBLE) {
        fs_recall_best(s);
        fs_attempt(s, FS_DESCEND, 0.0, &tally);
    }
    return fs_conclude_search(s, &tally);
}
