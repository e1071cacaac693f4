/* Mehrotra's predictor-corrector method on the Riccati kernel, started near the guessed
 * multipliers.
 *
 * Each Newton system is solved for d itself, not for a change in it, so the iterate consists of
 * the rows' slacks and multipliers alone. Long before it converges, the predictor shows which of
 * each pair is bound for zero. Once that stays the same, the
 * active set finishes the solve. */
#include "barrier.h"

#define FS_COLD_ITERATIONS 100
#define FS_WARM_ITERATIONS 30
#define FS_CRAWL 0.1 /* a step length */
#define FS_CRAWLS 5  /* in a row */
#define FS_INTERIOR_TOLERANCE FS_EITHER(1e-11, 1e-6)
#define FS_ROUGH_TOLERANCE FS_EITHER(1e-7, 1e-4)
#define FS_INTERIOR_COMPLIANCE FS_EITHER(1e-11, 1e-6)
/* The first complementary products of a warm run, over a typical multiplier. */
#define FS_WARM_PRODUCT 0.06
#define FS_TELLING 0.5 /* a predictor that leaves more of the products says little of the sides */
#define FS_CROSSING_EXCHANGES 2

typedef enum { FS_LOAD, FS_MEASURE, FS_ADVANCE, FS_FINISH } fs_pass;

typedef struct {
    int corrector;
    fs_real target;     /* for each complementary product */
    fs_real length;     /* of the step */
    fs_real longest;    /* step that keeps every variable positive */
    fs_real product[3]; /* sum of the products, as a polynomial in the step length */
    fs_real count, error;
    int changes; /* of the sides that the predictor shows */
} fs_newton;

typedef struct {
    fs_lane product[3], count, error;
} fs_pairs;

FS_INLINE void fs_measure_pair(fs_newton *n, fs_pairs *sum, fs_mask used, fs_lane a, fs_lane da,
                               fs_lane b, fs_lane db) {
    fs_keep_positive(a, da, 0.0, &n->longest);
    fs_keep_positive(b, db, 0.0, &n->longest);
    a = fs_only(used, a);
    const fs_lane least = fs_smaller(a + da, b + db), most = fs_larger(a + da, b + db);
    sum->error = fs_larger(sum->error, fs_larger(least * fs_smaller(most, fs_splat(1.0)), -least));
    sum->product[0] += a * b;
    sum->product[1] += a * db + b * da;
    sum->product[2] += da * db;
    sum->count += fs_only(used, fs_splat(1.0));
}

/* The positive x with  x - width^2 / x = z. */
FS_INLINE fs_lane fs_softly_positive(fs_lane z, fs_real width) {
    const fs_lane larger = (fs_fabs(z) + fs_sqrt(z * z + 4.0 * width * width)) / 2.0;
    return fs_select(z > 0.0, larger, width * width / larger);
}

/* The point with this complementary product that is nearest to a multiplier and the room at d = 0.
 */
static fs_barrier fs_barrier_start(const fs_terms *terms, fs_lane room, fs_lane mu, fs_real typical,
                                   fs_real product) {
    if (fs_is_bent(terms))
        return fs_bent_start(-room, terms, product);
    const fs_real width = sqrt(typical * product);
    const fs_lane half = terms->weight / 2.0, guess = fs_positive_part(mu);
    fs_barrier b = {room, fs_softly_positive(guess - typical * fs_positive_part(room), width),
                    fs_splat(0.0), half};
    if (terms->elastic) {
        const fs_lane spare = fs_positive_part(terms->weight - guess);
        const fs_lane rest = fs_softly_positive(spare - typical * fs_positive_part(-room), width);
        const fs_mask violated = (rest < b.push) & (guess > half);
        const fs_lane smaller = fs_smaller(fs_select(violated, rest, b.push), half);
        b.push = fs_select(violated, terms->weight - smaller, smaller);
        b.rest = fs_select(violated, smaller, terms->weight - smaller);
        b.excess = product / b.rest;
    }
    b.slack = product / b.push;
    return b;
}

/* A multiplier is as large as the guessed ones, or as the slopes and gaps that it must balance. */
static FS_COMPACT fs_real fs_typical_multiplier(const fs_qp *qp) {
    fs_real sum = 0.0, push = fs_norm(FS_NX, qp->root);
    int count = 0;
    for (int i = 0; i < qp->tree->nodes; i++) { /* the root's state is given */
        push = fs_max(push, fs_norm(i ? FS_NV : FS_NU, qp->node[i].q));
        push = fs_max(push, fs_norm(i ? FS_NX : 0, qp->node[i].b));
        for (int row = 0; row < FS_NROW; row++) {
            sum += fabs(qp->step[i].mu[row]);
            count += qp->step[i].mu[row] != 0.0;
        }
    }
    return fs_max(fs_max(count ? sum / count : 0.0, 0.1 * push), FS_INTERIOR_TOLERANCE);
}

static FS_COMPACT void fs_start_inside(fs_qp *qp, fs_real typical, fs_real product) {
    FS_EACH_GROUP(qp->tree)
    for (int side = 0; side < 2 * FS_NROW; side++) {
        const int row = side / 2, upper = side % 2;
        const fs_terms terms = fs_terms_of(qp, first, row);
        FS_GATHER(qp->tree, room,
                  i < first + l ? INFINITY
                  : upper       ? qp->node[i].upper[row]
                                : -qp->node[i].lower[row])
        FS_GATHER(qp->tree, mu, upper ? qp->step[i].mu[row] : -qp->step[i].mu[row])
        const fs_mask used = room <= FS_DISTANT * FS_DISTANT;
        fs_barrier b = {room, room, room, room};
        if (fs_any(used))
            b = fs_barrier_start(&terms, room, mu, typical, product);
        fs_barrier_write(&qp->barrier[row][upper], first, used, terms.elastic, &b);
    }
}

/* Whether the step takes a larger share of the first variable than of the second. */
FS_INLINE fs_mask fs_vanishes(fs_lane a, fs_lane da, fs_lane b, fs_lane db) {
    return da * b < db * a;
}

/* Between predictor and corrector, a row's mu holds its value after the predictor. */
FS_INLINE void fs_interior_row(fs_qp *qp, int first, int row, fs_pass pass, int corrector,
                               fs_newton *n, fs_pairs *sum) {
    const fs_tree *tree = qp->tree;
    const fs_terms terms = fs_terms_of(qp, first, row);
    const fs_lane zero = fs_splat(0.0);
    FS_GATHER(tree, value, pass == FS_LOAD ? 0.0 : fs_qp_row(&qp->node[i], row, qp->step[i].d))
    FS_GATHER(tree, predicted, corrector ? qp->step[i].mu[row] : 0.0)
    fs_lane stiffness = zero, force = zero, side = zero;
    for (int upper = 0; upper < 2; upper++) {
        fs_stored_side *stored = &qp->barrier[row][upper];
        const fs_mask used = fs_side_used(stored, first);
        if (!fs_any(used))
            continue;
        const fs_real sign = upper ? 1.0 : -1.0;
        FS_GATHER(tree, bound, (upper ? qp->node[i].upper : qp->node[i].lower)[row])
        fs_barrier b = fs_barrier_read(stored, first, &terms), step = {zero, zero, zero, zero};
        if (corrector)
            fs_barrier_step(&b, &terms, used, sign * (predicted - bound), zero, zero,
                            FS_INTERIOR_COMPLIANCE, &step);
        stiffness += fs_barrier_step(
            &b, &terms, used, sign * (value - bound), n->target - step.slack * step.push,
            n->target - step.excess * step.rest, FS_INTERIOR_COMPLIANCE, &step);
        force += sign * fs_only(used, b.push + step.push);
        if (pass == FS_MEASURE) {
            fs_lane held =
                fs_only(fs_vanishes(b.slack, step.slack, b.push, step.push), zero + sign);
            fs_measure_pair(n, sum, used, b.slack, step.slack, b.push, step.push);
            if (terms.elastic) {
                fs_measure_pair(n, sum, used, b.excess, step.excess, b.rest, step.rest);
                held += fs_only(fs_vanishes(b.rest, step.rest, b.excess, step.excess), held);
            }
            side = fs_select((held != 0.0) & ((side == 0.0) | (force > 0.0)), held, side);
            sum->error = fs_larger(sum->error, FS_INTERIOR_COMPLIANCE * fs_fabs(step.push));
        } else if (pass == FS_ADVANCE) {
            b.slack += n->length * step.slack;
            b.push += n->length * step.push;
            b.excess += n->length * step.excess;
            b.rest += n->length * step.rest;
            fs_barrier_write(stored, first, used, terms.elastic, &b);
        }
    }
    if (pass == FS_LOAD) {
        fs_load_barrier(qp, first, row, stiffness, force);
    } else if (pass == FS_MEASURE && !corrector) {
        FS_SCATTER(tree, (qp->step[i].mu[row] = FS_LANE(value, l),
                          n->changes += qp->step[i].shown_side[row] != (int)FS_LANE(side, l),
                          qp->step[i].shown_side[row] = (signed char)FS_LANE(side, l)))
    } else if (pass == FS_FINISH) {
        FS_SCATTER(tree, qp->step[i].mu[row] = FS_LANE(force, l))
    }
}

/* On a host, each use is compiled for its own pass. */
#if FS_LANES > 1
FS_INLINE
#else
static FS_APART
#endif
void fs_interior_pass(fs_qp *qp, fs_pass pass, int corrector, fs_newton *n) {
    const fs_lane zero = fs_splat(0.0);
    fs_pairs sum = {{zero, zero, zero}, zero, zero};
    FS_EACH_GROUP(qp->tree)
    for (int row = 0; row < FS_NROW; row++)
        if (fs_row_used(qp, first, row))
            fs_interior_row(qp, first, row, pass, corrector, n, &sum);
    if (pass != FS_MEASURE)
        return;
    for (int k = 0; k < 3; k++)
        n->product[k] = fs_lane_sum(sum.product[k]);
    n->count = fs_lane_sum(sum.count);
    n->error = fs_lane_most(sum.error) + 0.0 * n->product[2]; /* the last term passes NaN on */
}

static FS_APART int fs_newton_step(fs_qp *qp, int corrector, fs_real target, fs_newton *n) {
    const fs_newton fresh = {corrector, target, 0.0, 2.0, {0.0, 0.0, 0.0}, 0.0, 0.0, 0};
    *n = fresh;
    fs_interior_pass(qp, FS_LOAD, corrector, n);
    if (!fs_riccati_factor_shifted(qp, qp->shift))
        return 0;
    fs_riccati_solve(qp);
    fs_interior_pass(qp, FS_MEASURE, corrector, n);
    return isfinite(n->error);
}

/* Rows that take no part are passed over from here on, so nothing of them may be left. */
static int fs_predict(fs_qp *qp, int afresh, fs_newton *n) {
    for (int i = 0; afresh && i < qp->tree->nodes; i++) {
        memset(qp->factor[i].stiffness, 0, sizeof qp->factor[i].stiffness);
        memset(qp->factor[i].force, 0, sizeof qp->factor[i].force);
        memset(qp->step[i].mu, 0, sizeof qp->step[i].mu);
        memset(qp->step[i].shown_side, 0, sizeof qp->step[i].shown_side);
        qp->factor[i].stale = 1;
    }
    return fs_newton_step(qp, 0, 0.0, n);
}

/* The share of the complementary products that the predictor leaves. */
FS_INLINE fs_real fs_left_over(const fs_newton *n) {
    const fs_real reach = fs_min(n->longest, 1.0);
    return 1.0 + reach * (n->product[1] + reach * n->product[2]) / n->product[0];
}

static int fs_correct(fs_qp *qp, fs_newton *n) {
    const fs_real reach = fs_min(n->longest, 1.0), mean = n->product[0] / n->count;
    const fs_real ratio = fs_left_over(n);
    const fs_real target = fs_max(ratio * ratio * ratio * mean, 0.01 * FS_INTERIOR_TOLERANCE);
    if (!fs_newton_step(qp, 1, target, n))
        return 0;
    /* Where the second-order term misleads, centre without it. */
    return n->longest >= 0.3 * reach || fs_newton_step(qp, 0, fs_max(target, 0.1 * mean), n);
}

static FS_APART void fs_take_multipliers(fs_qp *qp, fs_newton *n) {
    fs_interior_pass(qp, FS_FINISH, n->corrector, n);
    for (int i = 0; i < qp->tree->nodes; i++)
        memcpy(qp->step[i].side, qp->step[i].shown_side, sizeof qp->step[i].side);
}

/* Lets the active set finish from the predictor's sides. */
static int fs_cross_over(fs_qp *qp, fs_newton *n) {
    const fs_real shift = qp->shift;
    fs_take_multipliers(qp, n);
    if (fs_active_set_solve(qp, shift, FS_CROSSING_EXCHANGES))
        return 1;
    qp->shift = shift; /* the next predictor makes all factors anew */
    return 0;
}

/* A warm run is given up when it crawls: its start was then too near the bounds. */
static int fs_interior_run(fs_qp *qp, int warm, int cross) {
    fs_newton n;
    int afresh = 1, crawls = 0, failures = 0, tried = 0; /* the active set has, from these sides */
    for (int iteration = 1; !fs_late(&qp->timer) && fs_predict(qp, afresh, &n); iteration++) {
        /* Where the sides will not settle, the QP has many solutions, and rounding soon picks among
         * them at random. One near enough will do for a step; the next QP starts among them. */
        const fs_real enough = failures > 0 ? FS_ROUGH_TOLERANCE : FS_INTERIOR_TOLERANCE;
        const int ended = n.error <= enough || iteration >= FS_COLD_ITERATIONS;
        const int steady = iteration > 1 && n.changes == 0 && fs_left_over(&n) < FS_TELLING;
        tried &= n.changes == 0 || afresh;
        afresh = cross && !tried && (ended || steady);
        tried |= afresh;
        if (afresh && fs_cross_over(qp, &n))
            return FS_EXACT;
        failures += afresh;
        if (afresh)
            continue;
        if (!ended && !fs_correct(qp, &n))
            break;
        if (ended || (!cross && n.error <= FS_INTERIOR_TOLERANCE)) {
            fs_take_multipliers(qp, &n);
            return n.error <= FS_ROUGH_TOLERANCE ? FS_INSIDE_ONLY : 0;
        }
        n.length = fs_min(1.0, 0.99 * n.longest);
        crawls = n.length < FS_CRAWL ? crawls + 1 : 0;
        if (warm && (crawls == FS_CRAWLS || iteration >= FS_WARM_ITERATIONS))
            break;
        fs_interior_pass(qp, FS_ADVANCE, n.corrector, &n);
    }
    return 0;
}

FS_INTERNAL int fs_interior_solve(fs_qp *qp, fs_real shift, int cross) {
    int outcome = 0;
    for (int warm = cross; warm >= 0 && !outcome && !fs_late(&qp->timer); warm--) {
        for (int i = 0; !warm && i < qp->tree->nodes; i++)
            memset(qp->step[i].mu, 0, sizeof qp->step[i].mu);
        const fs_real typical = fs_max(fs_typical_multiplier(qp), !warm * sqrt(fs_qp_heaviest(qp)));
        fs_start_inside(qp, typical, warm ? FS_WARM_PRODUCT * typical : typical);
        qp->shift = shift;
        outcome = fs_interior_run(qp, warm, cross);
    }
    return outcome;
}
