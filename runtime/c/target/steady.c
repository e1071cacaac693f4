/* The best steady state near the last one: an SQP, and continuation in the parameters behind it. */
#include "target.h"

#define FS_STEADY_ITERATIONS 50
#define FS_STEADY_BACKTRACKS 12
#define FS_STEADY_TOLERANCE                                                                        \
    FS_EITHER(1e-7, 1e-4) /* on the last step, which leaves an error near its square */
#define FS_STEADY_ROUNDING                                                                         \
    FS_EITHER(1e-5, 2e-3)    /* a step this small that no longer shrinks is rounding */
#define FS_TRUSTED_STEP 1e-2 /* taken unjudged: a merit function rejects good steps on a curve */
#define FS_LEAST_STEADY_SHIFT                                                                      \
    (FS_EITHER(1e-8, 1e-5) * FS_LIGHTEST) /* keeps still what the cost leaves open */
#define FS_CONTINUATIONS 40
#define FS_LEAST_STRIDE 1e-3
#define FS_OTHER_BASIN 0.05 /* a steady state that moves further may have been overtaken */
#define FS_STEADY_STARTS 12
#define FS_CLEARLY_BETTER FS_EITHER(1e-6, 1e-5)
#define FS_NO_LIMIT 1e9 /* people write this for "none" */

static FS_COMPACT void fs_load_steady_limits(const fs_workspace *w, fs_targeting *t) {
    for (int row = 0; row < FS_STEADY_COST; row++) {
        const int limit = row - FS_STEADY_EQUATIONS;
        const int is_data = limit >= 0 && limit < FS_LIMITS && fs_steady_binds[limit];
        t->lower[row] = is_data ? w->ocp->lower[limit] : fs_steady_lower[row];
        t->upper[row] = is_data ? w->ocp->upper[limit] : fs_steady_upper[row];
        if (is_data && t->lower[row] * fs_row_scale[limit] < -FS_NO_LIMIT / 2 &&
            t->lower[row] < -FS_DISTANT)
            t->lower[row] = -INFINITY;
        if (is_data && t->upper[row] * fs_row_scale[limit] > FS_NO_LIMIT / 2 &&
            t->upper[row] > FS_DISTANT)
            t->upper[row] = INFINITY;
    }
}

/* Puts v within its bounds, and exactly on those that are held. */
static FS_COMPACT void fs_bound_steady(const fs_targeting *t, int snap, fs_real *v) {
    for (int k = 0; k < (FS_STEADY_LIMITS > 0 ? FS_NB : 0); k++) {
        const int row = FS_STEADY_EQUATIONS + k, j = fs_bounded[k];
        v[j] = fs_clamp(snap && t->side[row] ? t->side[row] * INFINITY : v[j], t->lower[row],
                        t->upper[row]);
    }
}

static FS_COMPACT fs_real fs_steady_merit(const fs_targeting *t) {
    fs_real merit = t->value[FS_STEADY_COST];
    for (int row = 0; row < FS_STEADY_COST; row++) {
        const fs_real outside =
            fs_max(t->value[row] - t->upper[row], t->lower[row] - t->value[row]);
        merit += (2.0 * fabs(t->dual[row]) + 1e-3 * FS_LIGHTEST) * fs_max(outside, 0.0);
    }
    return merit;
}

/* Evaluates the start, and finds multipliers for it if it has none. */
static FS_COMPACT int fs_begin_steady(fs_workspace *w, fs_targeting *t, fs_steady *at) {
    memset(t->y, 0, sizeof t->y);
    memcpy(t->y, at->y, sizeof at->y);
    t->y[FS_STEADY_COST] = 1.0;
    for (int row = 0; row < FS_STEADY_COST; row++) {
        const int side = row < FS_STEADY_EQUATIONS ? 0 : (at->y[row] > 0.0) - (at->y[row] < 0.0);
        t->side[row] = (signed char)(isinf((side > 0 ? t->upper : t->lower)[row]) ? 0 : side);
    }
    fs_bound_steady(t, 0, at->v);
    if (!at->has_multipliers && fs_evaluate_steady(w, t, at->v, FS_STEADY_COST + 1)) {
        fs_real gradient[FS_NV] = {0.0};
        for (int row = FS_STEADY_EQUATIONS; row <= FS_STEADY_COST; row++)
            fs_add_slopes(t, row, t->y[row], gradient);
        fs_span_equations(t, 0, FS_STEADY_EQUATIONS);
        fs_basis_cancel(&t->basis, gradient, t->y);
    }
    return fs_evaluate_steady(w, t, at->v, FS_STEADY_COST + 1);
}

/* Takes the last step. An equation that depends on the others was left out of it, and may not hold.
 */
static FS_COMPACT int fs_finish_steady(fs_targeting *t, fs_steady *at) {
    for (int row = 0; row < FS_STEADY_EQUATIONS; row++)
        if (!(fabs(fs_row_after(t, row)) <= FS_STEADY_TOLERANCE))
            return 0;
    fs_add(FS_NV, 1.0, t->step, at->v);
    fs_bound_steady(t, 1, at->v);
    memcpy(at->y, t->dual, sizeof at->y);
    at->cost = fs_row_after(t, FS_STEADY_COST);
    return at->has_multipliers = 1;
}

/* Moves along the step, from this length down. Returns the length taken, or 0. */
static FS_COMPACT fs_real fs_search_steady(fs_workspace *w, fs_targeting *t, fs_steady *at,
                                           fs_real length) {
    const fs_real merit = fs_steady_merit(t), size = fs_norm(FS_NV, t->step);
    fs_real v[FS_NV];
    memcpy(at->y, t->y, sizeof at->y);
    for (int k = 0; k < FS_STEADY_BACKTRACKS; k++, length /= 2.0) {
        for (int j = 0; j < FS_NV; j++)
            v[j] = at->v[j] + length * t->step[j];
        for (int row = 0; row < FS_STEADY_COST; row++)
            t->y[row] = at->y[row] + length * (t->dual[row] - at->y[row]);
        fs_bound_steady(t, 0, v);
        if (fs_evaluate_steady(w, t, v, FS_STEADY_COST + 1) &&
            (length * size <= FS_TRUSTED_STEP || fs_steady_merit(t) < merit)) {
            memcpy(at->v, v, sizeof v);
            return length;
        }
    }
    return 0.0;
}

/* Where the minimum is a valley, a shift as large as the residual leads to its nearest point. */
static FS_COMPACT fs_real fs_least_steady_shift(const fs_targeting *t) {
    fs_real residual[FS_NV] = {0.0};
    for (int row = 0; FS_VALLEY && row <= FS_STEADY_COST; row++)
        fs_add_slopes(t, row, t->y[row], residual);
    return fs_max(FS_LEAST_STEADY_SHIFT, fs_norm(FS_NV, residual));
}

/* Solves from `tried`. A point that needs a real shift is no minimum, and is not accepted. */
static FS_COMPACT int fs_solve_steady(fs_workspace *w, fs_targeting *t) {
    fs_steady *at = &t->tried;
    fs_real reach = 1.0, last_size = INFINITY;
    if (!fs_begin_steady(w, t, at))
        return 0;
    for (int k = 0; k < FS_STEADY_ITERATIONS; k++) {
        if (!fs_solve_steady_qp(t, fs_least_steady_shift(t)))
            return 0;
        const fs_real size = fs_norm(FS_NV, t->step);
        if (t->shift <= FS_SINGULAR &&
            size <= (size < last_size ? FS_STEADY_TOLERANCE : FS_STEADY_ROUNDING))
            return fs_finish_steady(t, at);
        const fs_real first = fs_min(1.0, reach / size), length = fs_search_steady(w, t, at, first);
        if (length == 0.0)
            return 0;
        reach = length == first ? fs_max(reach, 4.0 * length * size) : 2.0 * length * size;
        last_size = size;
    }
    return 0;
}

/* From `reached`, in strides that halve after a failure and double after a success. */
static FS_COMPACT int fs_continue_steady(fs_workspace *w, fs_targeting *t, int attempts) {
    fs_real goal[FS_SOME(FS_NP)], done = 0.0, stride = 1.0;
    memcpy(goal, t->theta, sizeof goal);
    for (int k = 0; k < attempts && done < 1.0 && stride >= FS_LEAST_STRIDE; k++) {
        const fs_real share = fs_min(done + stride, 1.0);
        for (int j = 0; j < FS_NP; j++)
            t->theta[j] = goal[j] + (1.0 - share) * (t->state.parameters[j] - goal[j]);
        t->tried = t->reached;
        if (fs_solve_steady(w, t)) {
            t->reached = t->tried;
            done = share;
            stride *= 2.0;
        } else {
            stride = (share - done) / 2.0;
        }
    }
    memcpy(t->theta, goal, sizeof goal);
    return done == 1.0;
}

FS_INTERNAL FS_COMPACT int fs_find_steady(fs_workspace *w, fs_targeting *t, fs_steady *steady,
                                          int search) {
    fs_load_steady_limits(w, t);
    t->reached = *steady;
    int found = fs_continue_steady(w, t, search ? FS_CONTINUATIONS : 1);
    const int far = !found || fs_distance(FS_NV, steady->v, t->reached.v) > FS_OTHER_BASIN;
    unsigned pattern = 1000;
    /* The declared start, and while there is no steady state, points ever further around it. */
    for (int k = 0; search && far && k < (found ? 1 : FS_STEADY_STARTS); k++) {
        memset(&t->tried, 0, sizeof t->tried);
        for (int j = 0; j < FS_NV; j++)
            t->tried.v[j] = (fs_start[j] - fs_offset[j]) / fs_scale[j] +
                            2.0 * k / FS_STEADY_STARTS * fs_scatter_next(&pattern);
        if (fs_solve_steady(w, t) &&
            (!found || t->tried.cost < t->reached.cost - FS_CLEARLY_BETTER)) {
            t->reached = t->tried;
            found = 1;
        }
    }
    *steady = t->reached;
    return found;
}

FS_INTERNAL FS_COMPACT void fs_slide_steady(fs_workspace *w, fs_targeting *t, fs_steady *steady,
                                            const fs_real *v) {
    t->tried = *steady;
    memcpy(t->tried.v, v, sizeof t->tried.v);
    if (fs_solve_steady(w, t) && t->tried.cost <= steady->cost + FS_CLEARLY_BETTER * FS_LIGHTEST)
        *steady = t->tried;
}
