/* How good an iterate of the nonlinear interior point is: for the filter, and by its residuals. */
#include "slacks.h"

/* A group's part of the filter's sums. One logarithm serves many slacks. */
typedef struct {
    fs_lane infeasibility, cost, logs, product;
} fs_group_sums;

FS_INLINE void fs_add_log(fs_group_sums *group, fs_mask used, fs_lane value) {
    group->product *= fs_select(used, value, fs_splat(1.0));
    if (fs_any((group->product < 1.0 / FS_LARGE_PRODUCT) | (group->product > FS_LARGE_PRODUCT))) {
        group->logs -= fs_log(group->product);
        group->product = fs_splat(1.0);
    }
}

FS_INLINE void fs_add_row_sums(const fs_workspace *w, const fs_iterate *it, int first, int row,
                               fs_real barrier, fs_real length, fs_group_sums *group) {
    const fs_terms terms = fs_terms_of(&w->qp, first, row);
    FS_GATHER(&w->ocp->tree, value, fs_row_value(it, i, row))
    FS_GATHER(&w->ocp->tree, move, fs_qp_row(&w->qp.node[i], row, w->qp.step[i].d))
    for (int upper = 0; upper < 2; upper++) {
        fs_side side;
        if (!fs_step_side(w, first, row, upper, &terms, barrier, move, &side))
            continue;
        const fs_lane over = fs_beyond_limit(w, row, upper, value);
        fs_move_side(row, over, length, &side);
        const fs_lane slack = side.now.slack, excess = side.now.excess;
        group->infeasibility += fs_only(side.used, fs_fabs(over - excess + slack));
        fs_add_log(group, side.used, slack);
        if (terms.elastic) {
            group->cost += (terms.weight + terms.bend * excess / 2.0) * excess;
            fs_add_log(group, side.used, excess);
        }
    }
    group->logs += fs_linear_damping(w, first, row) * value;
}

/* The point in the filter of an iterate whose slacks lie this far along the step. */
static FS_APART fs_filter_point fs_filter_point_of(const fs_workspace *w, const fs_iterate *it,
                                                   fs_real barrier, fs_real length) {
    const fs_lane zero = fs_splat(0.0);
    fs_group_sums sum = {zero, zero, zero, zero};
    FS_EACH_GROUP(&w->ocp->tree) {
        fs_group_sums group = {zero, zero, zero, fs_splat(1.0)};
        for (int row = 0; row < FS_NROW; row++)
            if (fs_row_used(&w->qp, first, row))
                fs_add_row_sums(w, it, first, row, barrier, length, &group);
        FS_GATHER(&w->ocp->tree, probability, w->ocp->tree.node[i].probability)
        sum.infeasibility += probability * group.infeasibility;
        sum.cost += probability * group.cost;
        sum.logs += probability * (group.logs - fs_log(group.product));
    }
    fs_filter_point total = {fs_lane_sum(sum.infeasibility), fs_lane_sum(sum.cost),
                             fs_lane_sum(sum.logs)};
    for (int i = 0; i < w->ocp->tree.nodes; i++) {
        fs_real defect = 0.0;
        for (int j = 0; i > 0 && j < FS_NX; j++)
            defect += fabs(it->values[i].next[j] - it->point[i].v[FS_NU + j]);
        total.infeasibility += w->ocp->tree.node[i].probability * defect;
        total.cost += w->ocp->tree.node[i].probability * it->values[i].cost;
    }
    FS_EACH_EQUALITY(w)
    total.infeasibility +=
        w->ocp->tree.node[i].probability * fabs(fs_row_value(it, i, row) - w->ocp->upper[row]);
    return total;
}

static void fs_measure_sides(const fs_workspace *w, fs_interior_state *ip) {
    fs_lane error = fs_splat(0.0), product = error, pairs = error;
    FS_EACH_GROUP(&w->ocp->tree) {
        FS_GATHER(&w->ocp->tree, probability, w->ocp->tree.node[i].probability)
        for (int side = 0; side < 2 * FS_NROW; side++) {
            const int row = side / 2, upper = side % 2;
            const fs_mask used = fs_side_used(&w->qp.barrier[row][upper], first);
            if (!fs_any(used))
                continue;
            const fs_terms terms = fs_terms_of(&w->qp, first, row);
            const fs_barrier b = fs_barrier_read(&w->qp.barrier[row][upper], first, &terms);
            FS_GATHER(&w->ocp->tree, value, fs_row_value(w->now, i, row))
            const fs_lane gap = fs_beyond_limit(w, row, upper, value) - b.excess + b.slack;
            error = fs_larger(error, fs_only(used, fs_fabs(gap)));
            product =
                fs_larger(product, fs_only(used, fs_larger(b.slack * b.push, b.excess * b.rest)));
            pairs += fs_only(used, (1.0 + terms.elastic) * probability);
        }
    }
    ip->residual = fs_lane_most(error);
    ip->most_product = fs_lane_most(product);
    ip->pairs = fs_lane_sum(pairs);
}

FS_INTERNAL void fs_measure_barrier_problem(fs_workspace *w, fs_interior_state *ip) {
    ip->current = fs_filter_point_of(w, w->now, ip->barrier, 0.0);
    fs_measure_sides(w, ip);
    ip->largest_hard_multiplier = ip->largest_multiplier = 0.0;
    for (int i = 0; i < w->ocp->tree.nodes; i++) {
        const fs_qp_node *node = &w->qp.node[i];
        const fs_point *point = &w->now->point[i];
        fs_real gradient[FS_NV];
        for (int row = FS_NU; row < FS_NROW; row++)
            if (w->ocp->soft[row] == 0.0 && fabs(point->mu[row]) > ip->largest_hard_multiplier)
                ip->largest_hard_multiplier = fabs(point->mu[row]);
        ip->largest_multiplier =
            fs_max(ip->largest_multiplier, fs_norm(FS_NROW - FS_NU, point->mu + FS_NU));
        memcpy(gradient, node->q, sizeof gradient);
        fs_qp_add_rows(node, 1.0, point->mu, gradient);
        const fs_real multipliers = fs_norm(FS_NX, w->now->point[i > 0 ? i : 1].lambda);
        const fs_real dual = i > 0 ? fs_gradient_error(w, i, point->v, FS_NV, gradient)
                                   : fs_gradient_error(w, i, point->v, FS_NU, gradient);
        const fs_real error = i > 0 ? fs_norm(FS_NX, node->b) : 0.0;
        ip->residual = fs_max(ip->residual, fs_max(error, dual / fs_max(1.0, multipliers)));
    }
    FS_EACH_EQUALITY(w)
    ip->residual = fs_max(ip->residual, fabs(w->qp.node[i].upper[row]));
    /* Near a solution, whose curvature may be slight, the Hessian has to be exact. */
    w->far = ip->residual > fs_max(FS_NEARLY_SOLVED, FS_NEAR_TOLERANCES * w->settings->tolerance);
}

FS_INTERNAL fs_filter_point fs_try_length(fs_workspace *w, const fs_interior_state *ip,
                                          fs_real length) {
    for (int i = 0; i < w->ocp->tree.nodes; i++)
        fs_step_variables(w, fs_saved_variables(w, i), &w->qp.step[i], length, w->now->point[i].v);
    fs_evaluate(w, w->now, 0, w->ocp->tree.nodes, FS_VALUE);
    return fs_filter_point_of(w, w->now, ip->barrier, length);
}
