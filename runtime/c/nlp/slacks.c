/* The rows in the nonlinear interior point: their slacks, and their part in the Newton step.
 *
 * Only the iterate's slacks are stored. Their steps are cheap to work out from the QP's d. */
#include "interior.h"

#define FS_COMPLIANCE 1e-9 /* of an equality, which lets equalities be redundant */
#define FS_SIDE_COMPLIANCE 1e-11
#define FS_CENTRAL 1e10 /* how far a complementary product may stray from the barrier parameter */
#define FS_PULL 1e-4    /* times the barrier parameter: keeps a one-sided row from running away */

/* Every bound but an input's gives this much, so that there is an inside. */
FS_INLINE double fs_relaxation(const fs_nlp *s) {
    return fs_min(FS_STRICT * s->settings.tolerance, 1e-9);
}

FS_INLINE int fs_is_equality(const fs_nlp *s, int i, int row) {
    return s->upper[row] - s->lower[row] <= fs_relaxation(s) && isinf(s->qp.weight[row]) &&
           fs_row_applies(s, i, row);
}

/* A side that takes no part has no slack. */
FS_INLINE int fs_side_is_used(const fs_nlp *s, int i, int row, int upper) {
    return s->qp.barrier[i][row][upper].slack > 0.0;
}

FS_INLINE fs_barrier fs_side(const fs_nlp *s, int i, int row, int upper) {
    return fs_barrier_read(&s->qp.barrier[i][row][upper], fs_weight(&s->qp, i, row),
                           FS_BEND(&s->qp, i, row));
}

/* How far this value is beyond a side; negative inside. */
FS_INLINE double fs_beyond(const fs_nlp *s, int row, int upper, double value, double low,
                           double high) {
    return (upper ? value - high : low - value) - (row < FS_NU ? 0.0 : fs_relaxation(s));
}

FS_INLINE double fs_pull(const fs_nlp *s, int i, int row) {
    return FS_PULL * (fs_side_is_used(s, i, row, 0) - fs_side_is_used(s, i, row, 1));
}

/* One side and its Newton step, at which the row has moved by `move`. Returns the stiffness. */
FS_INLINE double fs_side_step(const fs_nlp *s, int i, int row, int upper, double barrier,
                              double move, fs_barrier *b, fs_barrier *step) {
    const fs_qp_node *node = &s->qp.node[i];
    const double weight = s->qp.weight[row];
    const double over = fs_beyond(s, row, upper, move, node->lower[row], node->upper[row]);
    *b = fs_side(s, i, row, upper);
    return fs_barrier_step(b, row >= FS_NU && weight < INFINITY, FS_BEND(&s->qp, i, row), over,
                           barrier, barrier, FS_SIDE_COMPLIANCE, step);
}

static fs_barrier fs_first_slack(double over, double weight, double barrier, double distance) {
    fs_barrier b = {fs_max(-over, distance), 0.0, 0.0, INFINITY};
    if (weight < INFINITY) {
        /* On the central path, the smaller of slack and excess is this. */
        const double unit = barrier / weight, half = fabs(over) / 2.0;
        const double centred = unit + unit * unit / (sqrt(half * half + unit * unit) + half);
        const double smaller = fs_max(centred, distance);
        b.slack = smaller + fs_max(-over, 0.0);
        b.excess = smaller + fs_max(over, 0.0);
        b.rest = weight * b.slack / (b.slack + b.excess);
        b.push = weight * b.excess / (b.slack + b.excess);
        if (over <= 0.0 && b.push > barrier / b.slack) {
            b.push = barrier / b.slack;
            b.rest = weight - b.push;
            b.excess = barrier / b.rest;
        }
    } else {
        b.push = barrier / b.slack;
    }
    return b;
}

FS_INTERNAL void fs_start_slacks(fs_nlp *s, double barrier, double distance) {
    for (int i = 0; i < s->tree.nodes; i++)
        for (int row = 0; row < FS_NROW; row++) {
            const double value = fs_row_value(s->now, i, row), weight = fs_weight(&s->qp, i, row);
            const double bend = FS_BEND(&s->qp, i, row);
            /* A hard bound is kept exactly, which keeps the model inside its domain. */
            const double width = fs_min(s->upper[row] - s->lower[row], 1.0);
            const double least = row < FS_NB && isinf(weight) ? 1e-14 : distance * width;
            double mu = 0.0;
            for (int upper = 0; upper < 2; upper++) {
                const double over = fs_beyond(s, row, upper, value, s->lower[row], s->upper[row]);
                fs_barrier b = {0.0, 0.0, 0.0, 0.0};
                if (fs_row_applies(s, i, row) && !fs_is_equality(s, i, row) &&
                    over > -FS_DISTANT * fs_max(fabs(value), 1.0))
                    b = bend > 0.0 ? fs_bent_start(over, weight, bend, barrier)
                                   : fs_first_slack(over, weight, barrier, least);
                fs_barrier_write(&s->qp.barrier[i][row][upper], &b);
                mu += upper ? b.push : -b.push;
            }
            s->now->point[i].mu[row] = mu;
        }
    fs_invalidate(s);
}

/* One logarithm serves many slacks. */
typedef struct {
    double product, sum;
} fs_logs;

FS_INLINE void fs_add_log(fs_logs *logs, double value) {
    logs->product *= value;
    if (!(logs->product > 1e-150 && logs->product < 1e150)) {
        logs->sum += log(logs->product);
        logs->product = 1.0;
    }
}

/* Adds one side to a node's standing. A slack that falls short of the row's true room is widened,
 * which lowers both the infeasibility and the objective. */
FS_INLINE void fs_add_side(const fs_nlp *s, int i, int row, int upper, double value, fs_barrier *b,
                           fs_standing *node, fs_logs *logs) {
    const double over = fs_beyond(s, row, upper, value, s->lower[row], s->upper[row]);
    if (row >= FS_NB)
        b->slack = fs_max(b->slack, b->excess - over);
    node->infeasibility += fabs(over - b->excess + b->slack);
    fs_add_log(logs, b->slack);
    if (b->excess > 0.0) {
        node->cost += fs_price(&s->qp, i, row, b->excess);
        fs_add_log(logs, b->excess);
    }
}

/* The standing of an iterate whose slacks lie this far along the step. */
static fs_standing fs_standing_of(const fs_nlp *s, const fs_iterate *it, double barrier,
                                  double length) {
    fs_standing total = {0.0, 0.0, 0.0};
    for (int i = 0; i < s->tree.nodes; i++) {
        const double probability = s->tree.node[i].probability;
        fs_standing node = {0.0, it->values[i].cost, 0.0};
        fs_logs logs = {1.0, 0.0};
        for (int j = 0; i > 0 && j < FS_NX; j++)
            node.infeasibility += fabs(it->values[i].next[j] - it->point[i].v[FS_NU + j]);
        for (int row = 0; row < FS_NROW; row++) {
            const double value = fs_row_value(it, i, row);
            const double move = fs_qp_row(&s->qp.node[i], row, s->qp.step[i].d);
            if (fs_is_equality(s, i, row))
                node.infeasibility += fabs(value - s->upper[row]);
            for (int upper = 0; upper < 2; upper++) {
                if (!fs_side_is_used(s, i, row, upper))
                    continue;
                fs_barrier b = fs_side(s, i, row, upper), step;
                if (length > 0.0) {
                    fs_side_step(s, i, row, upper, barrier, move, &b, &step);
                    b.slack += length * step.slack;
                    b.excess += length * step.excess;
                }
                fs_add_side(s, i, row, upper, value, &b, &node, &logs);
            }
            node.logs += fs_pull(s, i, row) * value;
        }
        total.infeasibility += probability * node.infeasibility;
        total.cost += probability * node.cost;
        total.logs += probability * (node.logs - logs.sum - log(logs.product));
    }
    return total;
}

FS_INLINE void fs_note_product(fs_interior_state *ip, double product, double probability) {
    ip->most_product = fs_max(ip->most_product, product);
    ip->pairs += probability;
}

FS_INTERNAL void fs_survey(fs_nlp *s, fs_interior_state *ip) {
    ip->standing = fs_standing_of(s, s->now, ip->barrier, 0.0);
    ip->residual = ip->most_product = ip->pairs = ip->heaviest = 0.0;
    for (int i = 0; i < s->tree.nodes; i++) {
        const fs_qp_node *node = &s->qp.node[i];
        const fs_point *point = &s->now->point[i];
        const double probability = s->tree.node[i].probability;
        double gradient[FS_NV], error = i > 0 ? fs_norm(FS_NX, node->b) : 0.0;
        for (int row = 0; row < FS_NROW; row++) {
            if (row >= FS_NU && s->soft[row] == 0.0)
                ip->heaviest = fs_max(ip->heaviest, fabs(point->mu[row]));
            if (fs_is_equality(s, i, row))
                error = fs_max(error, fabs(node->upper[row]));
            for (int upper = 0; upper < 2; upper++) {
                if (!fs_side_is_used(s, i, row, upper))
                    continue;
                const fs_barrier b = fs_side(s, i, row, upper);
                const double over =
                    fs_beyond(s, row, upper, 0.0, node->lower[row], node->upper[row]);
                error = fs_max(error, fabs(over - b.excess + b.slack));
                fs_note_product(ip, b.slack * b.push, probability);
                if (b.excess > 0.0)
                    fs_note_product(ip, b.excess * b.rest, probability);
            }
        }
        memcpy(gradient, node->q, sizeof gradient);
        fs_qp_add_rows(node, 1.0, point->mu, gradient);
        const double multipliers = fs_norm(FS_NX, s->now->point[i > 0 ? i : 1].lambda);
        const double dual = fs_norm(i > 0 ? FS_NV : FS_NU, gradient) / fs_max(1.0, multipliers);
        ip->residual = fs_max(ip->residual, fs_max(error, dual));
    }
}

/* The multiplier that a row would have after a step that moves it by `move`, and its slope. */
FS_INLINE double fs_row_force(const fs_nlp *s, int i, int row, double barrier, double move,
                              double *stiffness) {
    double force = barrier * fs_pull(s, i, row);
    *stiffness = 0.0;
    if (fs_is_equality(s, i, row)) {
        *stiffness = 1.0 / FS_COMPLIANCE;
        force = s->now->point[i].mu[row] + (move - s->qp.node[i].upper[row]) / FS_COMPLIANCE;
    }
    for (int upper = 0; upper < 2; upper++)
        if (fs_side_is_used(s, i, row, upper)) {
            fs_barrier b, step;
            *stiffness += fs_side_step(s, i, row, upper, barrier, move, &b, &step);
            force += (upper ? 1.0 : -1.0) * (b.push + step.push);
        }
    return force;
}

/* Shortens `longest` until the value keeps this share of itself. */
FS_INLINE void fs_keep_positive(double value, double step, double share, double *longest) {
    if (value + *longest * step < share * value)
        *longest = (share - 1.0) * value / step;
}

static void fs_measure_direction(fs_nlp *s, fs_interior_state *ip) {
    const double barrier = ip->barrier, share = fs_clamp(barrier, 1e-8, 0.01);
    ip->size = ip->slope = 0.0;
    ip->longest = ip->longest_dual = 1.0;
    for (int i = 0; i < s->tree.nodes; i++) {
        const fs_qp_node *node = &s->qp.node[i];
        fs_qp_step *qp_step = &s->qp.step[i];
        double slope = fs_dot(i > 0 ? FS_NV : FS_NU, node->q, qp_step->d);
        if (i > 0)
            slope += fs_dot(FS_NX, s->now->point[i].lambda, node->b);
        for (int row = 0; row < FS_NROW; row++) {
            const double move = fs_qp_row(node, row, qp_step->d);
            qp_step->mu[row] = s->qp.factor[i].force[row] + s->qp.factor[i].stiffness[row] * move;
            slope += barrier * fs_pull(s, i, row) * move;
            for (int upper = 0; upper < 2; upper++) {
                fs_barrier b, step;
                if (!fs_side_is_used(s, i, row, upper))
                    continue;
                fs_side_step(s, i, row, upper, barrier, move, &b, &step);
                fs_keep_positive(b.slack, step.slack, share, &ip->longest);
                fs_keep_positive(b.push, step.push, share, &ip->longest_dual);
                slope -= barrier * step.slack / b.slack;
                if (b.excess > 0.0) {
                    fs_keep_positive(b.excess, step.excess, share, &ip->longest);
                    fs_keep_positive(b.rest, step.rest, share, &ip->longest_dual);
                    slope += (b.push + b.rest - barrier / b.excess) * step.excess;
                }
            }
        }
        ip->slope += s->tree.node[i].probability * slope;
        ip->size = fs_max(ip->size, fs_norm(FS_NV, qp_step->d));
    }
}

FS_INTERNAL int fs_newton_direction(fs_nlp *s, fs_interior_state *ip, double least_shift) {
    const double started = fs_now(s);
    for (int i = 1; ip->closure < 1.0 && i < s->tree.nodes; i++)
        for (int j = 0; j < FS_NX; j++)
            s->qp.node[i].b[j] =
                ip->closure * (s->now->values[i].next[j] - s->now->point[i].v[FS_NU + j]);
    for (int i = 0; i < s->tree.nodes; i++)
        for (int row = 0; row < FS_NROW; row++) {
            double stiffness;
            s->qp.factor[i].force[row] = fs_row_force(s, i, row, ip->barrier, 0.0, &stiffness);
            fs_riccati_stiffen(&s->qp.factor[i], row, stiffness);
        }
    const int factorised = fs_riccati_factor_shifted(&s->qp, least_shift);
    if (factorised) {
        fs_riccati_solve(&s->qp);
        fs_measure_direction(s, ip);
    }
    s->result.qp_seconds += fs_now(s) - started;
    return factorised && isfinite(ip->size + ip->slope);
}

FS_INTERNAL fs_standing fs_try_length(fs_nlp *s, const fs_interior_state *ip, double length) {
    fs_take_step(s, length);
    fs_evaluate(s, s->trial, 0, s->tree.nodes, FS_VALUE);
    return fs_standing_of(s, s->trial, ip->barrier, length);
}

FS_INTERNAL void fs_accept_length(fs_nlp *s, const fs_interior_state *ip, double length) {
    const double barrier = ip->barrier;
    for (int i = 0; i < s->tree.nodes; i++)
        for (int row = 0; row < FS_NROW; row++) {
            const double move = fs_qp_row(&s->qp.node[i], row, s->qp.step[i].d);
            const double value = fs_row_value(s->trial, i, row);
            double mu = barrier * fs_pull(s, i, row);
            for (int upper = 0; upper < 2; upper++) {
                fs_barrier b, step;
                if (!fs_side_is_used(s, i, row, upper))
                    continue;
                fs_side_step(s, i, row, upper, barrier, move, &b, &step);
                b.slack += length * step.slack;
                b.excess += length * step.excess;
                /* A bend ties the multipliers to the excess, so they move no further than it. */
                const double bend = FS_BEND(&s->qp, i, row);
                const double dual =
                    bend > 0.0 ? fs_min(length, ip->longest_dual) : ip->longest_dual;
                b.push += dual * step.push;
                b.rest += dual * step.rest;
                if (bend > 0.0) {
                    const double total = fs_weight(&s->qp, i, row) + bend * b.excess;
                    const double factor = total / (b.push + b.rest);
                    b.push *= factor;
                    b.rest *= factor;
                }
                if (row >= FS_NB)
                    b.slack = fs_max(b.slack, b.excess - fs_beyond(s, row, upper, value,
                                                                   s->lower[row], s->upper[row]));
                if (b.excess == 0.0)
                    b.push =
                        fs_clamp(b.push * b.slack, barrier / FS_CENTRAL, barrier * FS_CENTRAL) /
                        b.slack;
                fs_barrier_write(&s->qp.barrier[i][row][upper], &b);
                mu += upper ? b.push : -b.push;
            }
            if (!fs_is_equality(s, i, row))
                s->trial->point[i].mu[row] = mu;
        }
    fs_swap_iterates(s);
    fs_invalidate(s);
}
