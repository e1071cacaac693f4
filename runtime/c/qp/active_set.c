/* A primal-dual active-set method on the Riccati kernel.
 *
 * Held rows may be linearly dependent, so they are held by a stiff penalty around an estimate of
 * their multipliers. Solving again with the new estimate removes what the penalty leaves. */
#include "qp.h"

#define FS_MOST_REFINEMENTS FS_EITHER(4, 16)
#define FS_TRIAL_EXCHANGES 12 /* about what the interior point costs */
#define FS_CONFLICT                                                                                \
    FS_EITHER(1e-7, 1e-3) /* a held row this far inside its bound is in conflict with others */
#define FS_SLOW_CLOSING 0.1
#define FS_AIMED_CLOSING 0.02
#define FS_SIGN_TOLERANCE FS_EITHER(1e-10, 1e-6)

FS_INTERNAL int fs_row_side(fs_real mu, fs_real value, fs_real lower, fs_real upper,
                            fs_real weight) {
    const fs_real above = mu + (value - upper), below = mu + (value - lower);
    if (above > 0.0 && mu >= 0.0)
        return above > weight ? FS_ABOVE : FS_AT_UPPER;
    if (below < 0.0 && mu <= 0.0)
        return below < -weight ? FS_BELOW : FS_AT_LOWER;
    return FS_FREE;
}

FS_INLINE fs_real fs_held_bound(const fs_qp_node *node, int row, int side) {
    return side > 0 ? node->upper[row] : node->lower[row];
}

FS_INLINE void fs_hold_row(fs_qp *qp, int i, int row) {
    fs_factor *factor = &qp->factor[i];
    fs_qp_step *step = &qp->step[i];
    const int side = step->side[row];
    if (side == FS_AT_LOWER || side == FS_AT_UPPER) {
        fs_riccati_stiffen(factor, row, qp->stiffness[row]);
        factor->force[row] =
            step->mu[row] - qp->stiffness[row] * fs_held_bound(&qp->node[i], row, side);
    } else if (side != FS_FREE && FS_BEND(qp, i, row) > 0.0) {
        fs_riccati_stiffen(factor, row, FS_BEND(qp, i, row));
        factor->force[row] = side / 2 * fs_weight(qp, i, row) -
                             FS_BEND(qp, i, row) * fs_held_bound(&qp->node[i], row, side);
    } else {
        fs_riccati_stiffen(factor, row, 0.0);
        step->mu[row] = side == FS_FREE ? 0.0 : side / 2 * fs_weight(qp, i, row);
        factor->force[row] = step->mu[row];
    }
}

FS_TASK void fs_hold_part(void *context, int first, int end, int part, void *room) {
    (void)part, (void)room;
    for (int i = first; i < end; i++) {
        FS_UNROLL_VECTORS
        for (int row = 0; row < FS_NROW; row++)
            fs_hold_row(context, i, row);
    }
}

FS_INTERNAL void fs_active_set_hold(fs_qp *qp) {
    fs_over_nodes(qp->tree, 0, qp->tree->nodes, fs_hold_part, qp);
}

/* The side that a row should try next, given where the last solve put it. */
FS_INLINE int fs_next_side(const fs_qp *qp, int i, int row, int side, fs_real value, fs_real mu) {
    const fs_qp_node *node = &qp->node[i];
    const fs_real slack = qp->resolution[row];
    if (FS_QUADRATIC && qp->weight[row] == FS_NO_WEIGHT)
        return value > node->upper[row] + (side > 0 ? -slack : slack)   ? FS_ABOVE
               : value < node->lower[row] - (side < 0 ? -slack : slack) ? FS_BELOW
                                                                        : FS_FREE;
    switch (side) {
    case FS_FREE:
        return value > node->upper[row] + slack   ? FS_AT_UPPER
               : value < node->lower[row] - slack ? FS_AT_LOWER
                                                  : FS_FREE;
    case FS_ABOVE:
        return value < node->upper[row] - slack ? FS_AT_UPPER : side;
    case FS_BELOW:
        return value > node->lower[row] + slack ? FS_AT_LOWER : side;
    default:
        if (side * mu < -FS_SIGN_TOLERANCE * qp->lightest)
            return node->lower[row] == node->upper[row] ? -side : FS_FREE;
        return side * mu > fs_weight(qp, i, row) ? 2 * side : side;
    }
}

/* Held rows that contradict each other, such as two siblings' bounds under one input, show as huge
 * multipliers, and the rest of that solution means nothing. This releases those among them whose
 * sign is wrong, and returns how many. */
static int fs_settle_conflicts(fs_qp *qp) {
    int released = 0;
    for (int i = 0; i < qp->tree->nodes; i++)
        FS_UNROLL_VECTORS
    for (int row = 0; row < FS_NROW; row++) {
        fs_qp_step *step = &qp->step[i];
        const fs_qp_node *node = &qp->node[i];
        const int side = step->side[row];
        if ((side != FS_AT_LOWER && side != FS_AT_UPPER) || node->lower[row] == node->upper[row])
            continue;
        const fs_real off = fs_qp_row(node, row, step->d) - fs_held_bound(node, row, side);
        if (side * (step->mu[row] + qp->stiffness[row] * off) < -FS_CONFLICT * qp->stiffness[row]) {
            step->side[row] = FS_FREE;
            fs_hold_row(qp, i, row);
            released++;
        }
    }
    return released;
}

typedef struct {
    fs_qp *qp;
    int frozen, changes[FS_MOST_PARTS], loosest[FS_MOST_PARTS];
    fs_real gap[FS_MOST_PARTS], size[FS_MOST_PARTS];
} fs_exchanging;

FS_TASK void fs_exchange_part(void *context, int first, int end, int part, void *room) {
    fs_exchanging *job = context;
    fs_qp *qp = job->qp;
    const int frozen = job->frozen;
    int changes = 0, loosest = 0;
    fs_real gap = 0.0, size = 0.0;
    (void)room;
    for (int i = first; i < end; i++) {
        const fs_qp_node *node = &qp->node[i];
        fs_qp_step *step = &qp->step[i];
        size = fs_max(size, fs_norm(FS_NV, step->d));
        FS_UNROLL_VECTORS
        for (int row = 0; row < FS_NROW; row++) {
            const int side = step->side[row];
            const fs_real value = fs_qp_row(node, row, step->d);
            if (side == FS_FREE && value <= node->upper[row] && value >= node->lower[row])
                continue;
            if (side == FS_AT_LOWER || side == FS_AT_UPPER) {
                const fs_real off = value - fs_held_bound(node, row, side);
                step->mu[row] += qp->stiffness[row] * off;
                loosest = FS_SINGLE && fabs(off) > gap * qp->resolution[row] ? row : loosest;
                gap = fs_max(gap, fabs(off) / qp->resolution[row]);
            } else if (side != FS_FREE && FS_BEND(qp, i, row) > 0.0) {
                const fs_real over = side / 2 * (value - fs_held_bound(node, row, side));
                step->mu[row] =
                    side / 2 * (fs_weight(qp, i, row) + FS_BEND(qp, i, row) * fs_max(over, 0.0));
            }
            const int next = frozen ? side : fs_next_side(qp, i, row, side, value, step->mu[row]);
            if (next != side) {
                step->side[row] = (signed char)next;
                changes++;
            }
            fs_hold_row(qp, i, row);
        }
    }
    job->changes[part] = changes;
    job->gap[part] = gap;
    job->loosest[part] = loosest;
    job->size[part] = size;
}

/* The held row that is furthest from its bound. */
typedef struct {
    int row, loose; /* further than the size of d warrants */
    fs_real gap;    /* in resolutions */
} fs_hold;

/* Updates multipliers and sides from d. Returns the number of changed sides, or -1 on a NaN. */
static int fs_exchange(fs_qp *qp, int frozen, fs_hold *hold) {
    fs_exchanging job = {.qp = qp, .frozen = frozen};
    const int parts = fs_over_nodes(qp->tree, 0, qp->tree->nodes, fs_exchange_part, &job);
    int changes = job.changes[0];
    fs_real gap = job.gap[0], size = job.size[0];
    hold->row = job.loosest[0];
    for (int part = 1; part < parts; part++) {
        hold->row = job.gap[part] > gap ? job.loosest[part] : hold->row;
        changes += job.changes[part];
        gap = fs_max(gap, job.gap[part]);
        size = fs_max(size, job.size[part]);
    }
    hold->gap = gap;
    hold->loose = gap > 1.0 + 10.0 * size;
    return isfinite(size) ? changes : -1;
}

/* A solve with new multipliers leaves 1 / (1 + stiffness * compliance) of a gap. In single
 * precision, rows begin soft, and one whose gap closes slowly is made as stiff as that shows it to
 * need. */
static void fs_tighten(fs_qp *qp, const fs_hold *hold, fs_real before) {
    const fs_real left = fs_min(hold->gap / before, 0.9);
    if (left <= FS_SLOW_CLOSING)
        return;
    fs_real *stiffness = &qp->stiffness[hold->row];
    *stiffness = fs_min(*stiffness * left / (1.0 - left) / FS_AIMED_CLOSING, FS_MOST_STIFFNESS);
    fs_active_set_hold(qp);
}

/* Exchanges that will settle seldom change many more rows than the first did, and hardly more once
 * rows have been in conflict. */
typedef struct {
    int first, conflicts;
} fs_trend;

static int fs_is_spreading(fs_trend *trend, int changes, int conflicts) {
    trend->first = trend->first ? trend->first : changes;
    const int most = trend->conflicts ? trend->first + 2 : 2 * trend->first + 8;
    trend->conflicts |= conflicts;
    return changes > most;
}

static int fs_exchange_sides(fs_qp *qp, fs_real least_shift, int exchanges, int may_give_up) {
    const int frozen = exchanges < 0;
    int refinements = 0, may_unshift = 1, shifted_before = 0;
    fs_hold hold = {0, 0, INFINITY};
    fs_real shift = least_shift;
    fs_trend trend = {0, 0};
    fs_active_set_hold(qp);
    for (;;) {
        if (!fs_riccati_factor_shifted(qp, shift))
            return 0;
        shift = qp->shift;
        fs_riccati_solve(qp);
        const int conflicts = frozen ? 0 : fs_settle_conflicts(qp);
        const fs_real gap = hold.gap;
        const int changes = conflicts ? conflicts : fs_exchange(qp, frozen, &hold);
        if (changes < 0 || (changes > 0 && (exchanges-- == 0 || fs_late(&qp->timer))) ||
            (may_give_up && fs_is_spreading(&trend, changes, conflicts)))
            return 0;
        if (changes > 0) {
            shifted_before = shift > least_shift;
            refinements = 0;
        } else if (shifted_before && may_unshift) { /* only a passing set may have needed it */
            shift = least_shift;
            may_unshift = 0;
        } else if (!hold.loose || refinements++ == FS_MOST_REFINEMENTS) {
            return !hold.loose || frozen;
        } else if (FS_SINGLE && refinements > 1) {
            fs_tighten(qp, &hold, gap);
        }
    }
}

FS_INTERNAL int fs_active_set_solve(fs_qp *qp, fs_real least_shift, int exchanges) {
    return fs_exchange_sides(qp, least_shift, exchanges, 0);
}

FS_INTERNAL int fs_active_set_try(fs_qp *qp, fs_real least_shift) {
    return fs_exchange_sides(qp, least_shift, FS_TRIAL_EXCHANGES, 1);
}
