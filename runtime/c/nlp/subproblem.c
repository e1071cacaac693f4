/* The QP that an iterate of the NLP poses, and the step that its solution gives.
 *
 * The QP's gradient is that of the Lagrangian, so its lambda is a change of the multipliers. Its
 * vectors are always exact. Its matrices may be from a point nearby, which slows convergence a
 * little and does not move the solution. */
#include "nlp.h"

#define FS_LEAST_ELASTIC 1e2
#define FS_STIFFNESS                                                                               \
    FS_EITHER(1e8, 10.0)    /* of a held row, over the root of the heaviest weight                 \
                             */
#define FS_LIGHT 1e-4       /* a variable that weighs less gets a unit of its own */
#define FS_WEIGHTLESS 1e-18 /* and below this it has no cost at all */

FS_INTERNAL void fs_set_elastic(fs_nlp *s, fs_real weight) {
    fs_real heaviest = s->qp.elastic = weight;
    for (int row = 0; row < FS_NROW; row++) {
        s->qp.weight[row] = row < FS_NU ? INFINITY : s->soft[row] > 0.0 ? s->soft[row] : weight;
        heaviest = fs_max(heaviest, s->soft[row] + FS_BEND(&s->qp, 1, row));
    }
    for (int row = 0; row < FS_NROW; row++)
        s->qp.stiffness[row] = fs_min(FS_STIFFNESS * sqrt(heaviest), FS_MOST_STIFFNESS);
}

FS_INTERNAL void fs_begin_qps(fs_nlp *s) {
    fs_real largest = 0.0, weight = FS_LEAST_ELASTIC;
    for (int i = 0; i < s->tree.nodes; i++) {
        s->penalty[i] = 0.0f;
        for (int row = FS_NU; row < FS_NROW; row++)
            if (s->soft[row] == 0.0 && fabs(s->now->point[i].mu[row]) > largest)
                largest = fabs(s->now->point[i].mu[row]);
    }
    while (weight < 2.0 * largest && weight < FS_MOST_ELASTIC)
        weight *= 100.0;
    fs_set_elastic(s, weight);
    fs_guess_sides(s);
    s->qp.last_shift = 0.0;
}

/* A variable weighs as much as its largest curvature, slope or multiplier anywhere in the plan, or
 * as its share in a state that it moves. Most problems are done with after a few nodes. */
FS_INTERNAL void fs_weigh_variables(fs_nlp *s) {
    fs_qp *qp = &s->qp;
    fs_real weight[FS_NV] = {0.0}, room[FS_NV], least = 0.0;
    for (int i = s->tree.nodes - 1; i >= 0 && !(least >= FS_LIGHT); i--) {
        const fs_qp_node *node = &qp->node[i];
        const int free = i > 0 ? FS_NV : FS_NU;
        for (int j = 0; j < free; j++) {
            const fs_real lambda = j < FS_NU ? 0.0 : fabs(s->now->point[i].lambda[j - FS_NU]);
            const fs_real own =
                fs_max(fs_norm(free, fs_whole_row((const fs_real *)node->H, j, room)),
                       fs_max(fabs(node->q[j]), lambda));
            weight[j] = fs_max(weight[j], own);
        }
        for (int k = 0; i > 0 && k < FS_NX; k++)
            for (int j = 0; j < (s->tree.node[i].parent ? FS_NS : FS_NU); j++)
                weight[j] = fs_max(weight[j],
                                   fs_min(fabs(fs_qp_slope(node, k, j)), 1.0) * weight[FS_NU + k]);
        least = weight[0];
        for (int j = 1; j < FS_NV; j++)
            least = fs_min(least, weight[j]);
    }
    qp->lightest = 1.0;
    for (int j = 0; j < FS_NV; j++) {
        const fs_real unit = weight[j] > FS_WEIGHTLESS ? fs_min(weight[j] / FS_LIGHT, 1.0) : 1.0;
        for (int i = 0; unit != qp->unit[j] && qp->shift > 0.0 && i < s->tree.nodes; i++)
            qp->factor[i].stale = 1;
        qp->unit[j] = unit;
        qp->lightest = j < FS_NU ? fs_min(qp->lightest, unit) : qp->lightest;
    }
    s->weighed = 1;
}

FS_INTERNAL int fs_timed_qp(fs_nlp *s, fs_real least_shift, int convex, fs_qp_effort effort) {
    const fs_real started = fs_now(s);
    if (!s->weighed)
        fs_weigh_variables(s);
    const int solved = fs_qp_solve(&s->qp, least_shift, convex, effort);
    s->result.qp_seconds += fs_now(s) - started;
    return solved;
}

FS_INTERNAL void fs_guess_sides(fs_nlp *s) {
    for (int i = 0; i < s->tree.nodes; i++)
        FS_UNROLL
    for (int row = 0; row < FS_NROW; row++) {
        fs_real *mu = &s->now->point[i].mu[row];
        if (*mu != 0.0 &&
            (!fs_row_applies(s, i, row) || isinf(*mu > 0.0 ? s->upper[row] : s->lower[row]))) {
            *mu = 0.0;
            s->drift[i] = INFINITY;
        }
        const int side = (*mu > 0.0) - (*mu < 0.0);
        s->qp.step[i].side[row] =
            (signed char)(fabs(*mu) >= fs_weight(&s->qp, i, row) ? 2 * side : side);
        s->qp.step[i].mu[row] = *mu;
    }
}

typedef struct {
    fs_nlp *s;
    const fs_iterate *it;
} fs_loading;

FS_TASK void fs_load_part_of_qp(void *context, int first, int end, int part, void *room) {
    fs_nlp *s = ((fs_loading *)context)->s;
    const fs_iterate *it = ((fs_loading *)context)->it;
    (void)part, (void)room;
    for (int i = first; i < end; i++) {
        const fs_point *point = &it->point[i];
        const fs_values *values = &it->values[i];
        fs_qp_node *node = &s->qp.node[i];
        memcpy(node->q, values->gradient, sizeof node->q);
        for (int j = 0; i > 0 && j < FS_NX; j++) {
            node->q[FS_NU + j] -= point->lambda[j];
            node->b[j] = values->next[j] - point->v[FS_NU + j];
        }
        FS_UNROLL
        for (int row = 0; row < FS_NROW; row++) {
            const int applies = fs_row_applies(s, i, row);
            const fs_real value = fs_row_value(it, i, row);
            node->lower[row] = applies ? s->lower[row] - value : -INFINITY;
            node->upper[row] = applies ? s->upper[row] - value : INFINITY;
            if (row >= FS_NB && point->mu[row] != 0.0)
                fs_add(FS_NV, -point->mu[row], node->C[row - FS_NB], node->q);
        }
    }
}

FS_INTERNAL void fs_load_nodes(fs_nlp *s, const fs_iterate *it, int first) {
    fs_loading job = {s, it};
    fs_over_nodes(&s->tree, first, s->tree.nodes, fs_load_part_of_qp, &job);
}

FS_INTERNAL void fs_load_qp(fs_nlp *s) {
    memset(s->qp.root, 0, sizeof s->qp.root);
    fs_load_nodes(s, s->now, 0);
}

FS_INTERNAL int fs_factor_iterate(fs_nlp *s, fs_real drift) {
    fs_guess_sides(s);
    fs_refresh(s, drift);
    fs_measure(s, s->now);
    fs_load_qp(s);
    fs_active_set_hold(&s->qp);
    return isfinite(s->now->error) && fs_riccati_factor_shifted(&s->qp, 0.0);
}

FS_INTERNAL void fs_load_predictor(fs_nlp *s) {
    fs_load_qp(s);
    for (int i = 0; i < s->tree.nodes; i++) {
        fs_qp_node *node = &s->qp.node[i];
        memset(node->q, 0, sizeof node->q);
        memset(node->b, 0, sizeof node->b);
        fs_qp_add_rows(node, -1.0, s->now->point[i].mu, node->q);
        for (int row = 0; row < FS_NROW; row++) {
            const int side = s->qp.step[i].side[row];
            if (side == FS_AT_LOWER || side == FS_AT_UPPER) {
                const fs_real gap = side > 0 ? node->upper[row] : node->lower[row];
                node->lower[row] -= gap;
                node->upper[row] -= gap;
            }
        }
    }
}

FS_INTERNAL void fs_set_aside(fs_nlp *s) {
    for (int i = 0; i < s->tree.nodes; i++)
        memcpy(fs_aside(s, i), s->now->point[i].v, sizeof s->now->point[i].v);
}

FS_INTERNAL void fs_take_back(fs_nlp *s) {
    for (int i = 0; i < s->tree.nodes; i++)
        memcpy(s->now->point[i].v, fs_aside(s, i), sizeof s->now->point[i].v);
}

FS_INLINE const fs_real *fs_before_step(fs_nlp *s, const fs_iterate *reached, int i) {
    return reached == s->now ? fs_aside(s, i) : s->now->point[i].v;
}

FS_INTERNAL void fs_load_correction(fs_nlp *s, const fs_iterate *reached) {
    for (int i = 0; i < s->tree.nodes; i++) {
        fs_real moved[FS_NV];
        for (int j = 0; j < FS_NV; j++)
            moved[j] = reached->point[i].v[j] - fs_before_step(s, reached, i)[j];
        for (int k = 0; k < fs_tree_children(&s->tree, i); k++) {
            const int child = s->tree.node[i].first_child + k;
            fs_qp_node *node = &s->qp.node[child];
            for (int j = 0; j < FS_NX; j++)
                node->b[j] = reached->values[child].next[j] -
                             fs_before_step(s, reached, child)[FS_NU + j] -
                             fs_qp_edge(node, j, moved);
        }
        for (int row = FS_NB; row < FS_NROW; row++)
            if (fs_row_applies(s, i, row)) {
                fs_qp_node *node = &s->qp.node[i];
                const fs_real value = fs_row_value(reached, i, row) - fs_qp_row(node, row, moved);
                node->lower[row] = s->lower[row] - value;
                node->upper[row] = s->upper[row] - value;
            }
    }
}

typedef struct {
    const fs_nlp *s;
    fs_forecast of[FS_MOST_PARTS];
} fs_forecasting;

FS_TASK void fs_forecast_part(void *context, int first, int end, int part, void *room) {
    const fs_nlp *s = ((fs_forecasting *)context)->s;
    fs_forecast forecast = {0.0, 0.0, 0.0};
    (void)room;
    for (int i = first; i < end; i++) {
        const fs_qp_node *node = &s->qp.node[i];
        const fs_qp_step *step = &s->qp.step[i];
        const fs_real probability = s->tree.node[i].probability;
        fs_real slope = fs_dot(FS_NV, node->q, step->d);
        if (i > 0)
            slope += fs_dot(FS_NX, s->now->point[i].lambda, node->b);
        FS_UNROLL
        for (int row = FS_NU; row < FS_NROW; row++) {
            fs_real after = 0.0;
            if (step->side[row] == FS_ABOVE || step->side[row] == FS_BELOW)
                after =
                    fs_outside(fs_qp_row(node, row, step->d), node->lower[row], node->upper[row]);
            if (s->soft[row] > 0.0)
                slope +=
                    fs_price(&s->qp, i, row, after) -
                    fs_price(&s->qp, i, row, fs_outside(0.0, node->lower[row], node->upper[row]));
            else
                forecast.violation += probability * after;
        }
        forecast.slope += probability * slope;
        forecast.size = fs_max(forecast.size, fs_norm(FS_NV, step->d));
    }
    ((fs_forecasting *)context)->of[part] = forecast;
}

FS_INTERNAL fs_forecast fs_make_forecast(const fs_nlp *s) {
    fs_forecasting job = {.s = s};
    const int parts = fs_over_nodes(&s->tree, 0, s->tree.nodes, fs_forecast_part, &job);
    fs_forecast forecast = job.of[0];
    for (int part = 1; part < parts; part++) {
        forecast.size = fs_max(forecast.size, job.of[part].size);
        forecast.slope += job.of[part].slope;
        forecast.violation += job.of[part].violation;
    }
    return forecast;
}

FS_INTERNAL fs_real fs_step_curvature(const fs_nlp *s) {
    fs_real sum = 0.0, room[FS_NV];
    for (int i = 0; i < s->tree.nodes; i++) {
        const fs_real *d = s->qp.step[i].d;
        for (int j = 0; j < FS_NV; j++)
            sum += s->tree.node[i].probability * d[j] *
                   fs_dot(FS_NV, fs_whole_row((const fs_real *)s->qp.node[i].H, j, room), d);
    }
    return sum / 2.0;
}

FS_INLINE void fs_step_node(const fs_nlp *s, const fs_point *restrict from,
                            const fs_qp_step *restrict step, fs_real length,
                            fs_point *restrict to) {
    fs_step_variables(s, from->v, step, length, to->v);
    fs_step_multipliers(from, step, length, to);
}

typedef struct {
    fs_nlp *s;
    fs_real length;
} fs_stepping;

FS_TASK void fs_step_part(void *context, int first, int end, int part, void *room) {
    const fs_stepping job = *(fs_stepping *)context;
    fs_nlp *s = job.s;
    (void)part, (void)room;
    for (int i = first; i < end; i++)
        fs_step_node(s, &s->now->point[i], &s->qp.step[i], job.length, &s->trial->point[i]);
}

FS_INTERNAL void fs_take_step(fs_nlp *s, fs_real length) {
    fs_stepping job = {s, length};
    fs_over_nodes(&s->tree, 0, s->tree.nodes, fs_step_part, &job);
    memset(s->trial->point[0].lambda, 0, sizeof s->trial->point[0].lambda);
}

/* How far multipliers moved, relative to their size once that is above 1. */
FS_INLINE fs_real fs_dual_move(int n, const fs_real *from, const fs_real *to) {
    return fs_distance(n, from, to) / fs_max(1.0, fs_norm(n, to));
}

FS_INTERNAL void fs_add_drift(fs_nlp *s) {
    for (int i = 0; i < s->tree.nodes; i++) {
        const fs_point *from = &s->now->point[i], *to = &s->trial->point[i];
        const fs_node *node = &s->tree.node[i];
        const fs_real moved = fs_distance(FS_NV, from->v, to->v);
        s->drift[i] += moved + fs_dual_move(FS_NC, from->mu + FS_NB, to->mu + FS_NB);
        if (i > 0)
            s->drift[node->parent] += node->share * fs_dual_move(FS_NX, from->lambda, to->lambda);
        /* Near its edge, the region bends on the scale of its radius. */
        if (FS_REGION && i >= s->tree.inner &&
            fs_region_form(&s->target[node->realisation], to->v + FS_NU) > 0.25)
            s->drift[i] += moved / s->region_scale;
    }
}
