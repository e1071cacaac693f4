/* When a short plan may end on the tail, and when a long solve has to renew it.
 *
 * A renewal follows a short solve for the same state, so it shows how wrong that one's input was.
 * This error sets how long, and how far off, the next tail is followed. */
#include "sample.h"

/* The error that an input may have is the sum of these. A closed loop then seldom costs 0.1 % more.
 */
#define FS_SHARE_OF_ACTIVITY 0.02
#define FS_WINDING_SHARE 0.005 /* in its place, where there are several minima */
#define FS_SHARE_OF_JITTER 0.8 /* noise moves the input as much, and hides such an error */
#define FS_LEAST_ERROR 1e-5

/* Distances from the tail, as shares of a state's scale. */
#define FS_STAY_WITHIN 0.01      /* leaves this near their place on the tail keep it */
#define FS_FIRST_OFF 0.05        /* the radius before any renewal, and what it sinks back to */
#define FS_FIRST_SWITCH_OFF 0.02 /* the same where the tail's limits would switch */
#define FS_LEAST_OFF 1e-3
#define FS_MOST_OFF 2.0
#define FS_WINDING_OFF 0.45    /* the most where another minimum may lie beyond */
#define FS_TRUST_CONTINUED 0.2 /* further off, a long solve starts from the bare tail */
#define FS_WIDENING 2.0        /* a radius may be this many times a distance that did no harm */
#define FS_RADIUS_GROWTH 4.0   /* at most, so that one disturbance does not set it */

/* Ages, in samples. */
#define FS_GROWTH 3.0         /* of the interval at a renewal, at most */
#define FS_RESTING_GROWTH 8.0 /* the same if the leaves have kept their place */
#define FS_GROSS 0.5 /* with less leeway, an error that distance explains cuts the interval too */
#define FS_LONGEST_INTERVAL 64
#define FS_WEARING 0.05     /* a sample this far off a resting tail ages it by a whole one */
#define FS_LEAST_WEAR 0.125 /* and one that is right on it, by this much */
#define FS_MOST_USED 0.5    /* of the tail; the rest is the continuation that is always known */
#define FS_FREE_MISSES 6    /* after so many, each makes the next try wait a sample longer */
#define FS_LONGEST_PAUSE 4

#define FS_NEWS_PULL 2e-3    /* a smaller move of the tail in one sample is never news */
#define FS_STANDS_OUT 3.0    /* times what is usual */
#define FS_RECENT_STAGES 4   /* at a preview's far end, which say what is usual there */
#define FS_FIRST_JITTER 0.02 /* how much of a first surprise counts as noise */
#define FS_MOST_GAIN 50.0    /* from a surprise in the state to one in the input */
#define FS_SHORT_MEMORY 0.8  /* per sample, of noise and drift */
#define FS_LONG_MEMORY 0.99  /* of activity and radii */
#define FS_ROAMING 0.2       /* a plan that travels this far at its slowest pace never rests */
#define FS_SETTLING 0.05     /* until it travels less than this */

/* ---- Where the leaves enter the tail ---- */

/* How much the parameters differ from the tail's, if that is entered this many stages on. */
static fs_real fs_mismatch(const fs_solver *solver, int shift) {
    fs_real sum = 0.0;
    for (int stage = FS_SEAM; FS_NP > 0 && stage + shift <= FS_MAX_HORIZON; stage++)
        for (int j = 0; j < FS_NP; j++) {
            const fs_real a = solver->nlp.parameters[stage][j];
            const fs_real b = solver->tail.parameters[stage + shift][j];
            if (a != b)
                sum += fabs(a - b) / (fabs(a) + fabs(b));
        }
    return sum / (FS_MAX_HORIZON + 1 - FS_SEAM - shift);
}

/* Whether the leaves should move along the tail with time. Where they stay, the short problem
 * stands for the whole horizon and the tail is never used up. Stages that branch allow no move. */
static int fs_should_advance(fs_solver *solver, int elapsed) {
    fs_nlp *s = &solver->nlp;
    fs_tail *tail = &solver->tail;
    const int *first = s->tree.first, stage = FS_SEAM + tail->shift;
    if (elapsed == 0 || s->tree.depth > FS_SEAM || stage + elapsed >= FS_MAX_HORIZON)
        return 0;
    const fs_real stayed = fs_mismatch(solver, tail->shift);
    const fs_real moved = fs_mismatch(solver, tail->shift + elapsed);
    if (fabs(stayed - moved) > FS_RESOLUTION * (stayed + moved))
        return moved < stayed;
    /* Scenarios fan out anew from each root, so the leaves share the move of their mean. */
    const int width = fs_tree_width(&s->tree, FS_SEAM);
    fs_real v[FS_NV], move[FS_NV] = {0.0}, to_here = 0.0, to_next = 0.0;
    for (int k = 0; k < width; k++)
        for (int later = 0; later < 2; later++) {
            const fs_real weight = s->tree.node[first[stage] + k].probability;
            fs_continued(s, tail, first[FS_SEAM + later * elapsed] + k, v);
            fs_add(FS_NV, later ? weight : -weight, v, move);
        }
    for (int k = 0; k < width; k++) {
        const fs_real weight = s->tree.node[first[stage] + k].probability;
        fs_continued(s, tail, first[FS_SEAM] + k, v);
        fs_add(FS_NV, 1.0, move, v);
        to_here += weight * fs_off_tail(tail, first[stage] + k, v);
        to_next += weight * fs_off_tail(tail, first[stage + elapsed] + k, v);
    }
    return to_here > fs_max(to_next, FS_STAY_WITHIN);
}

/* ---- News ---- */

/* Whether the stages that a preview has gained hold a step unlike those just before them. */
static int fs_far_end_is_news(const fs_nlp *s, int gained) {
    for (int j = 0; j < FS_NP; j++) {
        fs_real fresh = 0.0, recent = 0.0;
        for (int back = 0; back < gained + FS_RECENT_STAGES && back < FS_MAX_HORIZON; back++) {
            const int stage = FS_MAX_HORIZON - back;
            const fs_real step = fabs(s->parameters[stage][j] - s->parameters[stage - 1][j]);
            fs_real *largest = back < gained ? &fresh : &recent;
            *largest = fs_max(*largest, step);
        }
        if (fresh > FS_STANDS_OUT * recent)
            return 1;
    }
    return 0;
}

static int fs_data_differ(const fs_solver *solver) {
    const fs_tail *tail = &solver->tail;
    return tail->varied || fs_mismatch(solver, tail->shift) > 0.0 ||
           memcmp(tail->lower, solver->nlp.lower, sizeof tail->lower) ||
           memcmp(tail->upper, solver->nlp.upper, sizeof tail->upper);
}

/* Corrects the tail for the present parameters and limits. Returns whether they are news: a change
 * that stands out from the drift of the samples before. */
static int fs_follow_data(fs_solver *solver) {
    fs_nlp *s = &solver->nlp;
    fs_tail *tail = &solver->tail;
    const fs_real before = tail->pull, usual = tail->pace.drift;
    const fs_real most = fs_max(FS_NEWS_PULL, FS_STANDS_OUT * usual);
    memcpy(tail->parameters[tail->shift], s->parameters,
           (size_t)(FS_MAX_HORIZON + 1 - tail->shift) * sizeof s->parameters[0]);
    fs_correct_tail(s, tail);
    tail->varied = 0;
    const fs_real change = fabs(tail->pull - before);
    tail->pace.drift = fs_max(usual, fs_min(change, most));
    return !(change <= most);
}

/* ---- The short solve ---- */

/* Makes `now` the start of a short plan that ends on the tail. Returns the reason if it cannot. */
static int fs_start_short(fs_solver *solver, fs_real *root) {
    fs_nlp *s = &solver->nlp;
    fs_tail *tail = &solver->tail;
    const int opening = !s->anchored, elapsed = tail->age - tail->seen;
    if (elapsed > 1 && FS_SEAM + tail->shift + elapsed >= FS_MAX_HORIZON)
        return FS_NAMED(REASON_USED_UP);
#if FS_ANGLES
    if (fs_align_angles(s->now->point[1].v + FS_NU, root) > FS_SURPRISE)
        return FS_NAMED(REASON_FAR);
#endif
    if (opening && !fs_open_tail(s, tail))
        return FS_NAMED(REASON_FAILED);
    const int advance = fs_should_advance(solver, elapsed) ? elapsed : 0;
    if (advance && fs_far_end_is_news(s, advance))
        return FS_NAMED(REASON_NEWS);
    if (opening)
        fs_select_horizon(&s->tree, FS_SEAM + advance);
    else if (advance)
        fs_unroll_tail(s, tail, FS_SEAM + advance, 1);
    fs_start_warm(s, solver->bank, root);
    s->anchored = 1;
    tail->shift += advance;
    tail->seen = tail->age;
    const int changed = fs_data_differ(solver);
    if (changed && fs_follow_data(solver))
        return FS_NAMED(REASON_NEWS);
    if (opening || advance || changed)
        fs_anchor_leaves(s, tail);
    return 0;
}

/* Why the tail cannot go on from the short plan in `trial`, or 0. */
static int fs_objection(fs_solver *solver, fs_real leeway) {
    fs_tail *tail = &solver->tail;
    const fs_outlook outlook = tail->outlook =
        fs_look_ahead(&solver->nlp, tail, leeway * tail->pace.radius[0]);
    if (!(outlook.distance <= tail->pace.radius[0]))
        return FS_NAMED(REASON_FAR);
    if (outlook.crosses || (outlook.switches && outlook.distance > tail->pace.radius[1]))
        return FS_NAMED(REASON_LIMITS);
    return 0;
}

/* Why the tail is too old, or 0. A look for a better minimum needs the whole horizon. */
static int fs_staleness(const fs_solver *solver) {
    const fs_tail *tail = &solver->tail;
    const fs_lookout *lookout = &solver->nlp.lookout;
    if (tail->shift > FS_MOST_USED * (FS_MAX_HORIZON - FS_SEAM))
        return FS_NAMED(REASON_USED_UP);
    const int due =
        tail->wear >= tail->pace.interval || (lookout->has_others && lookout->wait == 1);
    return due ? FS_NAMED(REASON_DUE) : 0;
}

/* Leaves the long solve to the next sample, which then makes no short one first. */
static void fs_renew_next(fs_pace *pace, int reason) {
    pace->pause = 1;
    pace->excuse = reason;
}

/* Solves the short problem. Returns why the long one has to follow, or 0. */
static int fs_try_short(fs_solver *solver, fs_real *root, fs_status *status) {
    fs_nlp *s = &solver->nlp;
    fs_tail *tail = &solver->tail;
    const size_t head = s->anchored ? (size_t)s->tree.inner * sizeof(fs_point) : 0;
    const int shift = tail->shift, elapsed = tail->age - tail->seen;
    int reason = fs_start_short(solver, root);
    if (reason)
        return reason;
    memcpy(tail->point, s->now->point, head);
    *status = fs_solve_directly(s);
    if (!fs_has_plan(*status)) {
        memcpy(s->now->point, tail->point, head);
        return FS_NAMED(REASON_FAILED);
    }
    tail->compared = FS_MAX_HORIZON - tail->shift;
    reason = fs_objection(solver, 1.0);
    const fs_real off = fs_max(tail->outlook.distance, tail->outlook.steering) / FS_WEARING;
    const int rests = tail->shift == shift && !tail->outlook.switches;
    tail->wear += elapsed * (rests && off < 1.0 ? fs_max(off, FS_LEAST_WEAR) : 1.0);
    if (reason)
        return reason;
    reason = fs_staleness(solver);
    if (reason == FS_NAMED(REASON_DUE) && fs_budget_spent(s)) {
        fs_renew_next(&tail->pace, reason);
        return 0;
    }
    return reason;
}

/* Makes `now` a plan that a long solve can start from. If the tail has served no sample, that is
 * the last long plan: the start of a fixed horizon, which leads to the same minimum. */
static void fs_leave_tail(fs_solver *solver, int served) {
    fs_nlp *s = &solver->nlp;
    fs_tail *tail = &solver->tail;
    if (s->anchored && solver->warm) {
        const int near = tail->outlook.distance <= FS_TRUST_CONTINUED;
        fs_unroll_tail(s, tail, FS_MAX_HORIZON - tail->shift, near);
        for (int i = 0; tail->compared && i < s->tree.inner; i++)
            memcpy(tail->inputs[i], s->now->point[i].v, sizeof tail->inputs[i]);
        if (served) {
            fs_slow_down(s, FS_SEAM);
        } else {
            fs_select_horizon(&s->tree, FS_MAX_HORIZON);
            memcpy(s->now->point, tail->point, (size_t)s->tree.nodes * sizeof(fs_point));
        }
        fs_invalidate(s);
    }
    if (!solver->warm)
        fs_select_horizon(&s->tree, FS_MAX_HORIZON);
    s->anchored = 0;
}

/* The short solve has used up the budget and will not do. The plan is then the start that the long
 * solve would have had, and the status says whether it keeps the limits. */
static fs_status fs_stop_at_start(fs_solver *solver, const fs_real *root, fs_status status) {
    fs_nlp *s = &solver->nlp;
    fs_start_warm(s, &solver->bank[FS_HORIZONS - 1], root);
    s->best.kind = FS_NO_PLAN;
    s->result.residual = NAN;
    solver->tail.usable = 0;
    if (!fs_has_plan(status))
        return status;
    if (fs_rollout(s, FS_OPEN_LOOP, s->settings.tolerance))
        return FS_NAMED(STOPPED_FEASIBLE);
    fs_evaluate(s, s->now, 0, s->tree.nodes, FS_VALUE);
    fs_measure(s, s->now);
    return fs_offer(s, FS_NAMED(STOPPED_INFEASIBLE));
}

/* Notes that the long solve has to follow a try of the short one. */
static void fs_note_miss(fs_solver *solver, int served) {
    fs_pace *pace = &solver->tail.pace;
    const int reason = pace->excuse = solver->reason;
    pace->misses += !served && pace->misses < FS_FREE_MISSES + FS_LONGEST_PAUSE;
    pace->pause = pace->misses > FS_FREE_MISSES ? pace->misses - FS_FREE_MISSES : 0;
    if (reason == FS_NAMED(REASON_FAR) || reason == FS_NAMED(REASON_LIMITS) ||
        (reason == FS_NAMED(REASON_FAILED) && solver->nlp.anchored))
        solver->nlp.result.fallback |= FS_NAMED(FALLBACK_RESTART);
}

FS_INTERNAL FS_APART int fs_solve_on_tail(fs_solver *solver, fs_real *root, fs_status *status) {
    fs_nlp *s = &solver->nlp;
    fs_tail *tail = &solver->tail;
    const int served = s->anchored;
    const int open = solver->warm && tail->usable && tail->age > 0;
    int spent = 0;
    tail->compared = 0;
    if (open && tail->pace.pause > 0) {
        tail->pace.pause--;
        solver->reason = tail->pace.excuse;
    } else if (open) {
        const int reason = fs_try_short(solver, root, status);
        solver->reason = reason ? reason : FS_NAMED(REASON_TAIL);
        if (!reason) {
            s->lookout.wait -= s->lookout.wait > 1;
            tail->pace.misses = 0;
            return 1;
        }
        fs_note_miss(solver, served);
        spent = (tail->compared || reason == FS_NAMED(REASON_FAILED)) && s->anchored &&
                fs_budget_spent(s);
    } else if (tail->usable && !solver->warm) { /* the target has jumped */
        solver->reason = FS_NAMED(REASON_NEWS);
    }
    fs_leave_tail(solver, served || spent);
    solver->next_horizon = solver->fixed_horizon ? solver->fixed_horizon : FS_MAX_HORIZON;
    if (spent)
        *status = fs_stop_at_start(solver, root, *status);
    return spent;
}

FS_INTERNAL int fs_tail_bears(fs_solver *solver) {
    fs_tail *tail = &solver->tail;
    const int reason = fs_objection(solver, FS_WIDENING);
    if (reason)
        fs_renew_next(&tail->pace, reason);
    return !tail->outlook.crosses && tail->outlook.distance <= FS_WIDENING * tail->pace.radius[0];
}

FS_INTERNAL int fs_horizon_on_tail(const fs_solver *solver) {
    const int stays = solver->tail.usable && !solver->tail.pace.pause && !fs_staleness(solver);
    return stays ? FS_SEAM : FS_MAX_HORIZON;
}

/* ---- What a renewal teaches ---- */

/* The largest difference, in these first stages, from the inputs that the short solve gave. */
static fs_real fs_input_change(const fs_solver *solver, int stages) {
    const fs_nlp *s = &solver->nlp;
    fs_real change = 0.0;
    for (int i = 0; i < s->tree.first[stages]; i++)
        change = fs_max(change, fs_distance(FS_NU, s->trial->point[i].v, solver->tail.inputs[i]));
    return change;
}

/* How far the inputs move in the first half of the plan; the second may only serve its end. */
static fs_real fs_activity(const fs_nlp *s) {
    fs_real moved = 0.0;
    for (int i = 1; i < s->tree.first[(FS_MAX_HORIZON + 1) / 2]; i++)
        moved = fs_max(moved, fs_distance(FS_NU, s->trial->point[i].v, s->trial->point[0].v));
    return moved;
}

/* By how much an age or a distance may grow, if the error goes with its square. */
static fs_real fs_leeway(const fs_pace *pace, fs_real error, fs_real most) {
    const fs_real share = pace->winding ? FS_WINDING_SHARE : FS_SHARE_OF_ACTIVITY;
    const fs_real allowed =
        share * pace->activity + FS_SHARE_OF_JITTER * pace->jitter + FS_LEAST_ERROR;
    return error * most * most <= allowed ? most : sqrt(allowed / error);
}

/* A first input on its bound shows no error, so a tail is trusted further only if the inputs that
 * follow it agree too. */
static void fs_adapt_pace(fs_solver *solver) {
    fs_tail *tail = &solver->tail;
    fs_pace *pace = &tail->pace;
    const int coming = (int)fs_clamp(tail->shift + 1, 2, (tail->compared + 2) / 2);
    const fs_real first = fs_input_change(solver, 1), soon = fs_input_change(solver, coming);
    const fs_real distance = tail->outlook.distance;
    fs_real *radius = &pace->radius[tail->outlook.switches];
    const int by_age =
        solver->reason == FS_NAMED(REASON_DUE) || solver->reason == FS_NAMED(REASON_USED_UP);
    const fs_real leeway = fs_leeway(pace, soon, tail->shift ? FS_GROWTH : FS_RESTING_GROWTH);
    const fs_real interval = tail->wear * leeway + 0.5;
    const int kept = by_age ? interval > tail->wear + 1.0 : leeway > FS_GROSS;
    pace->interval = (int)fs_clamp(interval, kept ? pace->interval : 1, FS_LONGEST_INTERVAL);
    if (!(distance <= FS_STANDS_OUT * pace->radius[0])) /* what was learnt elsewhere is no guide */
        pace->interval = 1;
    if (!isfinite(distance))
        return;
    const fs_real least = distance * fs_leeway(pace, fs_input_change(solver, 2), FS_WIDENING);
    const fs_real most = fs_leeway(pace, first, FS_WIDENING);
    *radius = most < 1.0 ? fs_min(*radius, distance * most)
                         : fs_clamp(least, *radius, FS_RADIUS_GROWTH * *radius);
    pace->radius[0] = fs_max(pace->radius[0], pace->radius[1]);
    for (int k = 0; k < 2; k++)
        pace->radius[k] =
            fs_clamp(pace->radius[k], FS_LEAST_OFF, pace->winding ? FS_WINDING_OFF : FS_MOST_OFF);
}

/* Among several minima, each new stage of a plan that never rests may change which is the best, and
 * no error foretells that. So such a plan is renewed at every sample. */
static void fs_watch_minima(const fs_nlp *s, fs_pace *pace) {
    const int hard = s->result.fallback & FS_NAMED(FALLBACK_INTERIOR);
    pace->winding |= s->lookout.has_others || (hard && (s->ip.indefinite || s->winding));
    pace->roaming =
        pace->winding && fs_least_travel(s) > (pace->roaming ? FS_SETTLING : FS_ROAMING);
    if (pace->roaming && pace->pause == 0)
        fs_renew_next(pace, FS_NAMED(REASON_DUE));
}

FS_INTERNAL FS_APART void fs_renew_tail(fs_solver *solver, fs_status status) {
    fs_nlp *s = &solver->nlp;
    fs_tail *tail = &solver->tail;
    fs_pace *pace = &tail->pace;
    if (solver->reason == FS_NAMED(REASON_START) || pace->interval == 0) {
        memset(pace, 0, sizeof *pace);
        pace->interval = 1;
        pace->radius[0] = FS_FIRST_OFF;
        pace->radius[1] = FS_FIRST_SWITCH_OFF;
        memcpy(pace->planned, s->trial->point[0].v, sizeof pace->planned);
    }
    tail->usable =
        !solver->fixed_horizon && (status == FS_NAMED(SOLVED) ||
                                   (status == FS_NAMED(STOPPED_FEASIBLE) && !fs_budget_spent(s)));
    if (tail->usable) {
        memcpy(tail->parameters, s->parameters, sizeof tail->parameters);
        pace->activity = fs_max(pace->activity, fs_activity(s));
        if (tail->compared)
            fs_adapt_pace(solver);
        else if (solver->reason != FS_NAMED(REASON_DUE) &&
                 solver->reason != FS_NAMED(REASON_USED_UP))
            pace->interval = 1;
        fs_watch_minima(s, pace);
    }
    tail->wear = 0.0;
    tail->age = tail->seen = tail->shift = tail->varied = 0;
    memset(&tail->outlook, 0, sizeof tail->outlook);
}

FS_INTERNAL void fs_keep_continuation(fs_solver *solver) {
    fs_nlp *s = &solver->nlp;
    fs_tail *tail = &solver->tail;
    fs_pace *pace = &tail->pace;
    tail->reach = s->anchored ? FS_MAX_HORIZON - tail->shift : s->tree.horizon;
    for (int i = s->tree.inner; s->anchored && i < s->tree.nodes; i++) {
        fs_real v[FS_NV];
        fs_continued(s, tail, i, v);
        memcpy(solver->plan[i], v, FS_NU * sizeof(fs_real));
    }
    for (int i = s->tree.nodes; i < s->tree.first[tail->reach + 1]; i++)
        fs_continued(s, tail, i, solver->plan[i]);

    /* An input that leaves the plan although the state did not is no noise, nor is one upset. */
    const fs_real moved = fs_distance(FS_ND, solver->plan[0] + FS_NU, pace->planned + FS_NU);
    const fs_real most =
        fs_min(FS_MOST_GAIN * moved, FS_STANDS_OUT * pace->jitter + FS_FIRST_JITTER);
    const fs_real surprise = fs_min(fs_distance(FS_NU, solver->plan[0], pace->planned), most);
    memcpy(pace->planned, solver->plan[s->tree.depth ? 1 + FS_NOMINAL : 1], sizeof pace->planned);
    pace->jitter += (1.0 - FS_SHORT_MEMORY) * (surprise - pace->jitter);
    pace->drift *= FS_SHORT_MEMORY;
    pace->activity *= FS_LONG_MEMORY;
    for (int k = 0; k < 2; k++)
        if (pace->radius[k] > FS_FIRST_OFF)
            pace->radius[k] *= FS_LONG_MEMORY;
    if (!tail->usable)
        solver->reason = solver->fixed_horizon ? FS_NAMED(REASON_NEWS) : FS_NAMED(REASON_FAILED);
}

FS_INTERNAL void fs_vary_tail(fs_solver *solver, int parameter, fs_real move) {
    fs_nlp *s = &solver->nlp;
    fs_tail *tail = &solver->tail;
    if (!s->anchored || (parameter < 0 && !tail->varied))
        return;
    for (int stage = tail->shift; stage <= FS_MAX_HORIZON; stage++)
        for (int j = 0; j < FS_NP; j++)
            tail->parameters[stage][j] =
                s->parameters[stage - tail->shift][j] + (j == parameter ? move : 0.0);
    const fs_real pull = tail->pull;
    fs_correct_tail(s, tail);
    fs_anchor_leaves(s, tail);
    tail->pull = pull;
    tail->varied = parameter >= 0;
}
