/* The rows in the nonlinear interior point: their first slacks, and the Newton step. */
#include "slacks.h"

static fs_barrier fs_first_slack(fs_lane over, const fs_terms *terms, fs_real barrier,
                                 fs_real distance) {
    const fs_lane weight = terms->weight;
    fs_barrier b = {fs_larger(-over, fs_splat(distance)), over, fs_splat(0.0), weight};
    if (fs_is_bent(terms))
        return fs_bent_start(over, terms, barrier);
    b.push = barrier / b.slack;
    if (!terms->elastic)
        return b;
    /* On the central path, the smaller of slack and excess is this. */
    const fs_lane unit = barrier / weight, half = fs_fabs(over) / 2.0;
    const fs_lane centred = unit + unit * unit / (fs_sqrt(half * half + unit * unit) + half);
    const fs_lane smaller = fs_larger(centred, fs_splat(distance));
    b.slack = smaller + fs_positive_part(-over);
    b.excess = smaller + fs_positive_part(over);
    b.rest = weight * b.slack / (b.slack + b.excess);
    b.push = weight * b.excess / (b.slack + b.excess);
    const fs_mask inside = (over <= 0.0) & (b.push > barrier / b.slack);
    b.push = fs_select(inside, barrier / b.slack, b.push);
    b.rest = fs_select(inside, weight - b.push, b.rest);
    b.excess = fs_select(inside, barrier / b.rest, b.excess);
    return b;
}

FS_INTERNAL FS_COMPACT void fs_start_slacks(fs_workspace *w, fs_real barrier, fs_real distance) {
    FS_EACH_GROUP(&w->ocp->tree)
    for (int row = 0; row < FS_NROW; row++) {
        const fs_terms terms = fs_terms_of(&w->qp, first, row);
        FS_GATHER(&w->ocp->tree, value, fs_row_value(w->now, i, row))
        FS_GATHER(&w->ocp->tree, applies,
                  i == first + l && fs_row_applies(w->ocp, i, row) && !fs_is_equality(w, row))
        /* A hard bound is kept exactly, which keeps the model inside its domain. */
        const fs_real width = fs_min(w->ocp->upper[row] - w->ocp->lower[row], 1.0);
        const fs_real least = row < FS_NB && !terms.elastic ? FS_LEAST_SLACK : distance * width;
        const fs_lane far = FS_DISTANT * fs_larger(fs_fabs(value), fs_splat(1.0));
        fs_lane mu = fs_splat(0.0);
        for (int upper = 0; upper < 2; upper++) {
            const fs_lane over = fs_beyond_limit(w, row, upper, value);
            const fs_mask used = (applies > 0.0) & (over > -far);
            const fs_barrier b = fs_first_slack(fs_only(used, over), &terms, barrier, least);
            fs_barrier_write(&w->qp.barrier[row][upper], first, used, terms.elastic, &b);
            mu += fs_only(used, upper ? b.push : -b.push);
        }
        FS_SCATTER(&w->ocp->tree, w->now->point[i].mu[row] = FS_LANE(mu, l))
    }
    fs_invalidate(w);
}

/* Gives the kernel each row's multiplier after a step of zero, and its slope. */
static FS_APART void fs_load_sides(fs_workspace *w, fs_real barrier) {
    const fs_lane zero = fs_splat(0.0);
    FS_EACH_GROUP(&w->ocp->tree)
    for (int row = 0; row < FS_NROW; row++) {
        const fs_terms terms = fs_terms_of(&w->qp, first, row);
        fs_lane stiffness = zero, force = barrier * fs_linear_damping(w, first, row);
        if (fs_is_equality(w, row)) {
            FS_GATHER(&w->ocp->tree, gap, w->qp.node[i].upper[row])
            FS_GATHER(&w->ocp->tree, mu, w->now->point[i].mu[row])
            stiffness = fs_only(gap < INFINITY, fs_splat(1.0 / FS_COMPLIANCE));
            force = fs_only(gap < INFINITY, mu - gap * stiffness);
        }
        for (int upper = 0; upper < 2; upper++) {
            fs_side side;
            if (!fs_step_side(w, first, row, upper, &terms, barrier, zero, &side))
                continue;
            stiffness += side.stiffness;
            force += fs_only(side.used, (upper ? 1.0 : -1.0) * (side.now.push + side.step.push));
        }
        fs_load_barrier(&w->qp, first, row, stiffness, force);
    }
}

/* Returns the rows' part of the objective's slope. */
FS_INLINE fs_lane fs_measure_row(const fs_workspace *w, int first, int row, fs_interior_state *ip) {
    const fs_real barrier = ip->barrier,
                  share = fs_clamp(barrier, FS_LEAST_TO_BOUNDARY, FS_MOST_TO_BOUNDARY);
    const fs_terms terms = fs_terms_of(&w->qp, first, row);
    FS_GATHER(&w->ocp->tree, move, fs_qp_row(&w->qp.node[i], row, w->qp.step[i].d))
    fs_lane slope = barrier * fs_linear_damping(w, first, row) * move;
    for (int upper = 0; upper < 2; upper++) {
        fs_side side;
        if (!fs_step_side(w, first, row, upper, &terms, barrier, move, &side))
            continue;
        const fs_barrier *b = &side.now, *step = &side.step;
        fs_keep_positive(b->slack, step->slack, share, &ip->longest);
        fs_keep_positive(b->push, step->push, share, &ip->longest_dual);
        slope -= barrier * step->slack / b->slack;
        if (terms.elastic) {
            fs_keep_positive(b->excess, step->excess, share, &ip->longest);
            fs_keep_positive(b->rest, step->rest, share, &ip->longest_dual);
            slope += fs_only(side.used, (b->push + b->rest - barrier / b->excess) * step->excess);
        }
    }
    return slope;
}

/* Of the rows' multipliers in `step`, only the equalities' are needed. */
static FS_APART void fs_measure_direction(fs_workspace *w, fs_interior_state *ip) {
    fs_lane rows = fs_splat(0.0);
    ip->longest = ip->longest_dual = 1.0;
    FS_EACH_GROUP(&w->ocp->tree) {
        FS_GATHER(&w->ocp->tree, probability, w->ocp->tree.node[i].probability)
        for (int row = 0; row < FS_NROW; row++)
            if (fs_row_used(&w->qp, first, row))
                rows += probability * fs_measure_row(w, first, row, ip);
    }
    ip->slope = fs_lane_sum(rows);
    ip->size = 0.0;
    for (int i = 0; i < w->ocp->tree.nodes; i++) {
        const fs_qp_node *node = &w->qp.node[i];
        fs_qp_step *step = &w->qp.step[i];
        const fs_real slope = i > 0 ? fs_dot(FS_NV, node->q, step->d) +
                                          fs_dot(FS_NX, w->now->point[i].lambda, node->b)
                                    : fs_dot(FS_NU, node->q, step->d);
        ip->slope += w->ocp->tree.node[i].probability * slope;
        ip->size = fs_max(ip->size, fs_norm(FS_NV, step->d));
        memcpy(step->mu, w->now->point[i].mu, sizeof step->mu);
    }
    FS_EACH_EQUALITY(w)
    w->qp.step[i].mu[row] = w->qp.factor[i].force[row] +
                            fs_qp_row(&w->qp.node[i], row, w->qp.step[i].d) / FS_COMPLIANCE;
}

FS_INTERNAL int fs_newton_direction(fs_workspace *w, fs_interior_state *ip, fs_real least_shift) {
    const fs_real started = fs_now(w);
    for (int i = 1; ip->defect_share < 1.0 && i < w->ocp->tree.nodes; i++)
        for (int j = 0; j < FS_NX; j++)
            w->qp.node[i].b[j] =
                ip->defect_share * (w->now->values[i].next[j] - w->now->point[i].v[FS_NU + j]);
    fs_load_sides(w, ip->barrier);
    const int factorised = fs_riccati_factor_shifted(&w->qp, least_shift);
    if (factorised) {
        fs_riccati_solve(&w->qp);
        fs_measure_direction(w, ip);
    }
    w->result.qp_seconds += fs_now(w) - started;
    return factorised && isfinite(ip->size + ip->slope);
}

FS_INLINE void fs_move_multipliers(const fs_interior_state *ip, const fs_terms *terms,
                                   fs_real length, fs_side *side) {
    fs_barrier *b = &side->now;
    /* A bend ties the multipliers to the excess, so they move no further than it. */
    const fs_real dual = fs_is_bent(terms) ? fs_min(length, ip->longest_dual) : ip->longest_dual;
    b->push += dual * side->step.push;
    b->rest += dual * side->step.rest;
    if (fs_is_bent(terms)) {
        const fs_lane factor = (terms->weight + terms->bend * b->excess) / (b->push + b->rest);
        b->push *= factor;
        b->rest *= factor;
    } else if (!terms->elastic) {
        const fs_lane central = ip->barrier / b->slack;
        b->push = fs_smaller(fs_larger(b->push, central * (1.0 / FS_CENTRALITY)),
                             central * FS_CENTRALITY);
    }
}

FS_INTERNAL FS_APART void fs_accept_length(fs_workspace *w, const fs_interior_state *ip,
                                           fs_real length) {
    for (int i = 0; i < w->ocp->tree.nodes; i++)
        fs_step_multipliers(&w->now->point[i], &w->qp.step[i], length, &w->now->point[i]);
    memset(w->now->point[0].lambda, 0, sizeof w->now->point[0].lambda);
    FS_EACH_GROUP(&w->ocp->tree)
    for (int row = 0; row < FS_NROW; row++) {
        if (!fs_row_used(&w->qp, first, row))
            continue;
        const fs_terms terms = fs_terms_of(&w->qp, first, row);
        FS_GATHER(&w->ocp->tree, move, fs_qp_row(&w->qp.node[i], row, w->qp.step[i].d))
        FS_GATHER(&w->ocp->tree, value, fs_row_value(w->now, i, row))
        fs_lane mu = ip->barrier * fs_linear_damping(w, first, row);
        for (int upper = 0; upper < 2; upper++) {
            fs_side side;
            if (!fs_step_side(w, first, row, upper, &terms, ip->barrier, move, &side))
                continue;
            fs_move_side(row, fs_beyond_limit(w, row, upper, value), length, &side);
            fs_move_multipliers(ip, &terms, length, &side);
            fs_barrier_write(&w->qp.barrier[row][upper], first, side.used, terms.elastic,
                             &side.now);
            mu += fs_only(side.used, upper ? side.now.push : -side.now.push);
        }
        FS_SCATTER(&w->ocp->tree, w->now->point[i].mu[row] = FS_LANE(mu, l))
    }
    fs_invalidate(w);
}
