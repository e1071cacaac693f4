/* The QP that an iterate of the NLP poses, and the step that its solution gives.
 *
 * The QP's gradient is that of the Lagrangian, so its lambda is a change of the multipliers. Its
 * vectors are always exact. Its matrices may be from a point nearby, which slows convergence a
 * little and does not move the solution. */
#include "subproblem.h"

FS_INTERNAL void fs_set_elastic(fs_workspace *w, fs_real weight) {
    fs_real heaviest = w->qp.elastic = weight;
    for (int row = 0; row < FS_NROW; row++) {
        w->qp.weight[row] = row < FS_NU               ? INFINITY
                            : w->ocp->soft[row] > 0.0 ? w->ocp->soft[row]
                                                      : weight;
        heaviest = fs_max(heaviest, w->ocp->soft[row] + FS_BEND(&w->qp, 1, row));
    }
    for (int row = 0; row < FS_NROW; row++)
        w->qp.stiffness[row] = fs_min(FS_STIFFNESS * sqrt(heaviest), FS_MOST_STIFFNESS);
}

FS_INTERNAL void fs_begin_qps(fs_workspace *w) {
    fs_real largest = 0.0, weight = FS_LEAST_ELASTIC;
    for (int i = 0; i < w->ocp->tree.nodes; i++) {
        for (int row = FS_NU; row < FS_NROW; row++)
            if (w->ocp->soft[row] == 0.0 && fabs(w->now->point[i].mu[row]) > largest)
                largest = fabs(w->now->point[i].mu[row]);
    }
    while (weight < FS_ELASTIC_MARGIN * largest && weight < FS_MOST_ELASTIC)
        weight *= FS_ELASTIC_GROWTH;
    fs_set_elastic(w, weight);
    fs_guess_sides(w);
    w->qp.last_shift = 0.0;
}

/* A variable weighs as much as its largest curvature, slope or multiplier anywhere in the plan, or
 * as its share in a state that it moves. Most problems are done with after a few nodes. */
FS_INTERNAL FS_COMPACT void fs_weigh_variables(fs_workspace *w) {
    fs_qp *qp = &w->qp;
    fs_real weight[FS_NV] = {0.0}, room[FS_NV], least = 0.0;
    for (int i = w->ocp->tree.nodes - 1; i >= 0 && !(least >= FS_LIGHT); i--) {
        const fs_qp_node *node = &qp->node[i];
        const int free = i > 0 ? FS_NV : FS_NU;
        for (int j = 0; j < free; j++) {
            const fs_real lambda = j < FS_NU ? 0.0 : fabs(w->now->point[i].lambda[j - FS_NU]);
            const fs_real own =
                fs_max(fs_norm(free, fs_whole_row((const fs_real *)node->H, j, room)),
                       fs_max(fabs(node->q[j]), lambda));
            weight[j] = fs_max(weight[j], own);
        }
        for (int k = 0; i > 0 && k < FS_NX; k++)
            for (int j = 0; j < (w->ocp->tree.node[i].parent ? FS_NS : FS_NU); j++)
                weight[j] = fs_max(weight[j],
                                   fs_min(fabs(fs_qp_slope(node, k, j)), 1.0) * weight[FS_NU + k]);
        least = weight[0];
        for (int j = 1; j < FS_NV; j++)
            least = fs_min(least, weight[j]);
    }
    qp->lightest = 1.0;
    for (int j = 0; j < FS_NV; j++) {
        const fs_real unit = weight[j] > FS_WEIGHTLESS ? fs_min(weight[j] / FS_LIGHT, 1.0) : 1.0;
        for (int i = 0; unit != qp->unit[j] && qp->shift > 0.0 && i < w->ocp->tree.nodes; i++)
            qp->factor[i].stale = 1;
        qp->unit[j] = unit;
        qp->lightest = j < FS_NU ? fs_min(qp->lightest, unit) : qp->lightest;
    }
    w->weighed = 1;
}

FS_INTERNAL int fs_timed_qp(fs_workspace *w, fs_real least_shift, int convex, fs_qp_effort effort) {
    const fs_real started = fs_now(w);
    if (!w->weighed)
        fs_weigh_variables(w);
    const int solved = fs_qp_solve(&w->qp, least_shift, convex, effort);
    w->result.qp_seconds += fs_now(w) - started;
    return solved;
}

FS_INTERNAL void fs_guess_sides(fs_workspace *w) {
    for (int i = 0; i < w->ocp->tree.nodes; i++)
        FS_UNROLL
    for (int row = 0; row < FS_NROW; row++) {
        fs_real *mu = &w->now->point[i].mu[row];
        if (*mu != 0.0 && (!fs_row_applies(w->ocp, i, row) ||
                           isinf(*mu > 0.0 ? w->ocp->upper[row] : w->ocp->lower[row]))) {
            *mu = 0.0;
            w->drift[i] = INFINITY;
        }
        const int side = (*mu > 0.0) - (*mu < 0.0);
        w->qp.step[i].side[row] =
            (signed char)(fabs(*mu) >= fs_weight(&w->qp, i, row) ? 2 * side : side);
        w->qp.step[i].mu[row] = *mu;
    }
}

typedef struct {
    fs_workspace *w;
    const fs_iterate *it;
} fs_loading;

FS_TASK void fs_load_part_of_qp(void *context, int first, int end, int part, void *room) {
    fs_workspace *w = ((fs_loading *)context)->w;
    const fs_iterate *it = ((fs_loading *)context)->it;
    (void)part, (void)room;
    for (int i = first; i < end; i++) {
        const fs_point *point = &it->point[i];
        const fs_values *values = &it->values[i];
        fs_qp_node *node = &w->qp.node[i];
        memcpy(node->q, values->gradient, sizeof node->q);
        for (int j = 0; i > 0 && j < FS_NX; j++) {
            node->q[FS_NU + j] -= point->lambda[j];
            node->b[j] = values->next[j] - point->v[FS_NU + j];
        }
        FS_UNROLL
        for (int row = 0; row < FS_NROW; row++) {
            const int applies = fs_row_applies(w->ocp, i, row);
            const fs_real value = fs_row_value(it, i, row);
            node->lower[row] = applies ? w->ocp->lower[row] - value : -INFINITY;
            node->upper[row] = applies ? w->ocp->upper[row] - value : INFINITY;
            if (row >= FS_NB && point->mu[row] != 0.0)
                fs_add(FS_NV, -point->mu[row], node->C[row - FS_NB], node->q);
        }
    }
}

FS_INTERNAL void fs_load_nodes(fs_workspace *w, const fs_iterate *it, int first) {
    fs_loading job = {w, it};
    w->swept = 0;
    fs_over_nodes(&w->ocp->tree, first, w->ocp->tree.nodes, fs_load_part_of_qp, &job);
}

FS_INTERNAL void fs_load_qp(fs_workspace *w) {
    memset(w->qp.root, 0, sizeof w->qp.root);
    fs_load_nodes(w, w->now, 0);
}

FS_INTERNAL int fs_factor_iterate(fs_workspace *w, fs_real drift) {
    fs_guess_sides(w);
    fs_refresh(w, drift);
    fs_measure(w, w->now);
    fs_load_qp(w);
    fs_active_set_hold(&w->qp);
    return isfinite(w->now->error) && fs_riccati_factor_shifted(&w->qp, 0.0);
}

FS_INTERNAL void fs_load_predictor(fs_workspace *w) {
    fs_load_qp(w);
    for (int i = 0; i < w->ocp->tree.nodes; i++) {
        fs_qp_node *node = &w->qp.node[i];
        memset(node->q, 0, sizeof node->q);
        memset(node->b, 0, sizeof node->b);
        fs_qp_add_rows(node, -1.0, w->now->point[i].mu, node->q);
        for (int row = 0; row < FS_NROW; row++) {
            const int side = w->qp.step[i].side[row];
            if (side == FS_AT_LOWER || side == FS_AT_UPPER) {
                const fs_real gap = side > 0 ? node->upper[row] : node->lower[row];
                node->lower[row] -= gap;
                node->upper[row] -= gap;
            }
        }
    }
}

FS_INTERNAL void fs_save_variables(fs_workspace *w) {
    for (int i = 0; i < w->ocp->tree.nodes; i++)
        memcpy(fs_saved_variables(w, i), w->now->point[i].v, sizeof w->now->point[i].v);
}

FS_INTERNAL void fs_restore_variables(fs_workspace *w) {
    for (int i = 0; i < w->ocp->tree.nodes; i++)
        memcpy(w->now->point[i].v, fs_saved_variables(w, i), sizeof w->now->point[i].v);
}

FS_INLINE const fs_real *fs_before_step(fs_workspace *w, const fs_iterate *reached, int i) {
    return reached == w->now ? fs_saved_variables(w, i) : w->now->point[i].v;
}

FS_INTERNAL void fs_load_correction(fs_workspace *w, const fs_iterate *reached) {
    for (int i = 0; i < w->ocp->tree.nodes; i++) {
        fs_real moved[FS_NV];
        for (int j = 0; j < FS_NV; j++)
            moved[j] = reached->point[i].v[j] - fs_before_step(w, reached, i)[j];
        for (int k = 0; k < fs_tree_children(&w->ocp->tree, i); k++) {
            const int child = w->ocp->tree.node[i].first_child + k;
            fs_qp_node *node = &w->qp.node[child];
            for (int j = 0; j < FS_NX; j++)
                node->b[j] = reached->values[child].next[j] -
                             fs_before_step(w, reached, child)[FS_NU + j] -
                             fs_qp_edge(node, j, moved);
        }
        for (int row = FS_NB; row < FS_NROW; row++)
            if (fs_row_applies(w->ocp, i, row)) {
                fs_qp_node *node = &w->qp.node[i];
                const fs_real value = fs_row_value(reached, i, row) - fs_qp_row(node, row, moved);
                node->lower[row] = w->ocp->lower[row] - value;
                node->upper[row] = w->ocp->upper[row] - value;
            }
    }
}

typedef struct {
    const fs_workspace *w;
    fs_prediction of[FS_MOST_PARTS];
} fs_predicting;

FS_TASK void fs_predict_part(void *context, int first, int end, int part, void *room) {
    const fs_workspace *w = ((fs_predicting *)context)->w;
    fs_prediction prediction = {0.0, 0.0, 0.0};
    (void)room;
    for (int i = first; i < end; i++) {
        const fs_qp_node *node = &w->qp.node[i];
        const fs_qp_step *step = &w->qp.step[i];
        const fs_real probability = w->ocp->tree.node[i].probability;
        fs_real slope = fs_dot(FS_NV, node->q, step->d);
        if (i > 0)
            slope += fs_dot(FS_NX, w->now->point[i].lambda, node->b);
        FS_UNROLL
        for (int row = FS_NU; row < FS_NROW; row++) {
            fs_real after = 0.0;
            if (step->side[row] == FS_ABOVE || step->side[row] == FS_BELOW)
                after =
                    fs_outside(fs_qp_row(node, row, step->d), node->lower[row], node->upper[row]);
            if (w->ocp->soft[row] > 0.0)
                slope +=
                    fs_price(&w->qp, i, row, after) -
                    fs_price(&w->qp, i, row, fs_outside(0.0, node->lower[row], node->upper[row]));
            else
                prediction.violation += probability * after;
        }
        prediction.slope += probability * slope;
        prediction.size = fs_max(prediction.size, fs_norm(FS_NV, step->d));
    }
    ((fs_predicting *)context)->of[part] = prediction;
}

FS_INTERNAL fs_prediction fs_predict_step(const fs_workspace *w) {
    fs_predicting job = {.w = w};
    const int parts = fs_over_nodes(&w->ocp->tree, 0, w->ocp->tree.nodes, fs_predict_part, &job);
    fs_prediction prediction = job.of[0];
    for (int part = 1; part < parts; part++) {
        prediction.size = fs_max(prediction.size, job.of[part].size);
        prediction.slope += job.of[part].slope;
        prediction.violation += job.of[part].violation;
    }
    return prediction;
}

FS_INTERNAL fs_real fs_step_curvature(const fs_workspace *w) {
    fs_real sum = 0.0, room[FS_NV];
    for (int i = 0; i < w->ocp->tree.nodes; i++) {
        const fs_real *d = w->qp.step[i].d;
        for (int j = 0; j < FS_NV; j++)
            sum += w->ocp->tree.node[i].probability * d[j] *
                   fs_dot(FS_NV, fs_whole_row((const fs_real *)w->qp.node[i].H, j, room), d);
    }
    return sum / 2.0;
}

FS_INLINE void fs_step_node(const fs_workspace *w, const fs_point *restrict from,
                            const fs_qp_step *restrict step, fs_real length,
                            fs_point *restrict to) {
    fs_step_variables(w, from->v, step, length, to->v);
    fs_step_multipliers(from, step, length, to);
}

typedef struct {
    fs_workspace *w;
    fs_real length;
} fs_stepping;

FS_TASK void fs_step_part(void *context, int first, int end, int part, void *room) {
    const fs_stepping job = *(fs_stepping *)context;
    fs_workspace *w = job.w;
    (void)part, (void)room;
    for (int i = first; i < end; i++)
        fs_step_node(w, &w->now->point[i], &w->qp.step[i], job.length, &w->trial->point[i]);
}

FS_INTERNAL void fs_take_step(fs_workspace *w, fs_real length) {
    fs_stepping job = {w, length};
    fs_over_nodes(&w->ocp->tree, 0, w->ocp->tree.nodes, fs_step_part, &job);
    memset(w->trial->point[0].lambda, 0, sizeof w->trial->point[0].lambda);
}

FS_INTERNAL void fs_step_to_plan(fs_workspace *w, fs_real length) {
    fs_take_step(w, length);
    for (int i = 0; FS_NC > 0 && i < w->ocp->tree.nodes; i++)
        for (int row = FS_NB; row < FS_NROW; row++)
            w->trial->values[i].row[row - FS_NB] =
                fs_row_value(w->now, i, row) +
                length * fs_qp_row(&w->qp.node[i], row, w->qp.step[i].d);
}

FS_INTERNAL void fs_adopt_multipliers(fs_workspace *w, int first) {
    for (int i = first; i < w->ocp->tree.nodes; i++) {
        fs_real *mu = w->now->point[i].mu;
        for (int row = FS_NB; row < FS_NROW; row++)
            if (mu[row] != w->qp.step[i].mu[row])
                fs_add(FS_NV, w->qp.step[i].mu[row] - mu[row], w->qp.node[i].C[row - FS_NB],
                       w->now->values[i].gradient);
        memcpy(mu, w->qp.step[i].mu, sizeof w->qp.step[i].mu);
    }
}

/* How far multipliers moved, relative to their size once that is above 1. */
FS_INLINE fs_real fs_dual_move(int n, const fs_real *from, const fs_real *to) {
    return fs_distance(n, from, to) / fs_max(1.0, fs_norm(n, to));
}

FS_INTERNAL void fs_add_drift(fs_workspace *w) {
    for (int i = 0; i < w->ocp->tree.nodes; i++) {
        const fs_point *from = &w->now->point[i], *to = &w->trial->point[i];
        const fs_node *node = &w->ocp->tree.node[i];
        const fs_real moved = fs_distance(FS_NV, from->v, to->v);
        w->drift[i] += moved + fs_dual_move(FS_NC, from->mu + FS_NB, to->mu + FS_NB);
        if (i > 0)
            w->drift[node->parent] += node->share * fs_dual_move(FS_NX, from->lambda, to->lambda);
        /* Near its edge, the region bends on the scale of its radius. */
        if (FS_REGION && i >= w->ocp->tree.inner &&
            fs_region_form(&w->ocp->target[node->realisation], to->v + FS_NU) > FS_NEAR_REGION_EDGE)
            w->drift[i] += moved / w->ocp->region_scale;
    }
}
