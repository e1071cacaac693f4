/* Gathers nodes into lanes, calls the model functions, and adds their results to the nodes. */
#include "nlp.h"

#define FS_DATA_DRIFT 1e-4   /* no matrix outlives 100 moves of the data */
#define FS_SKETCH_DRIFT 1e-4 /* what a sketched Hessian counts as, so that it is never final */
#define FS_SKETCH_RESIDUAL 1e-3

typedef struct {
    int count, node[FS_GROUPS * FS_LANES];
} fs_batch;

/* Where the results of one evaluation go. */
typedef struct {
    fs_nlp *s;
    fs_iterate *it;
    fs_order order;
    fs_real drift; /* matrices are computed for the nodes beyond it, and values for those within */
    int refinements;
    fs_work *work;
    char *computed; /* for each part of the tree: whether any matrices were */
} fs_job;

FS_INTERNAL void fs_gather(fs_nlp *s, int lane, const fs_real *v, int stage, int realisation) {
    fs_integrator *in = &s->work.integrator;
    for (int j = 0; j < FS_NV; j++)
        FS_LANE(in->v[j], lane) = v[j];
    for (int j = 0; j < FS_NP; j++)
        FS_LANE(in->theta[j], lane) = s->parameters[stage][j];
    FS_LANE(in->theta[FS_NP], lane) = stage;
    for (int j = FS_NP + 1; j < FS_NTHETA; j++)
        FS_LANE(in->theta[j], lane) = s->target[realisation].theta[j];
    if (FS_GRID)
        FS_LANE(in->theta[FS_NTHETA - 1], lane) = FS_LENGTH(stage);
}

/* The node in a lane; spare lanes repeat the first. */
FS_INLINE int fs_in_lane(const fs_batch *batch, int lane) {
    return batch->node[lane < batch->count ? lane : 0];
}

/* As fs_gather, for all lanes at once: the batch's nodes from `first` on, or the edges to them. */
static FS_APART void fs_gather_batch(const fs_job *job, const fs_batch *batch, int first, int edges,
                                     fs_integrator *in) {
    const fs_nlp *s = job->s;
    const fs_real *v[FS_LANES], *lambda[FS_LANES], *parameters[FS_LANES], *theta[FS_LANES];
    fs_lane stage = fs_splat(0.0), length = stage;
    for (int l = 0; l < FS_LANES; l++) {
        const int i = fs_in_lane(batch, first + l);
        const fs_node *node = &s->tree.node[i];
        v[l] = job->it->point[edges ? node->parent : i].v;
        lambda[l] = job->it->point[i].lambda;
        parameters[l] = s->parameters[node->stage - edges];
        theta[l] = s->target[node->realisation].theta;
        FS_LANE(stage, l) = node->stage - edges;
        FS_LANE(length, l) = FS_LENGTH(node->stage - edges);
    }
    for (int j = 0; j < FS_NV; j++)
        in->v[j] = fs_collect(v, j);
    for (int j = 0; edges && j < FS_NX; j++)
        in->lambda[j] = fs_collect(lambda, j);
    for (int j = 0; j < FS_NP; j++)
        in->theta[j] = fs_collect(parameters, j);
    in->theta[FS_NP] = stage;
    for (int j = FS_NP + 1; j < FS_NTHETA; j++)
        in->theta[j] = fs_collect(theta, j);
    if (FS_GRID)
        in->theta[FS_NTHETA - 1] = length;
}

/* Adds the nonzeros of a lower triangle to H. */
FS_INLINE void fs_scatter(int count, const int *row, const int *column, const fs_lane *value,
                          int lane, fs_real factor, fs_symmetric H) {
    for (int k = 0; k < count; k++)
        fs_add_pair(H, row[k], column[k], factor * FS_LANE(value[k], lane));
}

static FS_APART void fs_deliver_matrices(const fs_job *job, fs_integrator *in, const int *nodes,
                                         int count, const fs_real *share) {
    fs_nlp *s = job->s;
    fs_real *J[FS_LANES] = {NULL}, *H[FS_LANES] = {NULL};
    for (int l = 0; l < FS_LANES && l < count; l++) {
        fs_qp_node *edge = &s->qp.node[nodes[l]],
                   *parent = &s->qp.node[s->tree.node[nodes[l]].parent];
        J[l] = (fs_real *)edge->J;
        H[l] = (fs_real *)parent->H;
        for (int j = FS_NY; j < FS_EDGE_ROWS; j++)
            for (int k = 0; k < FS_NS; k++)
                edge->J[j][k] = k == fs_remembered[j - FS_NY];
        s->roughness[nodes[l]] = (float)FS_LANE(in->roughness, l);
        fs_scatter(FS_COST_CURVATURES, fs_cost_row, fs_cost_column, job->work->curvature, l,
                   share[l], parent->H);
    }
    fs_deal(count, FS_NY * FS_NS, (const fs_lane *)in->J, NULL, J);
    for (int j = 0; (job->order > FS_JACOBIAN || FS_INTEGRAL) && j < FS_NS; j++) {
        for (int k = j + 1; k < FS_NS; k++)
            in->H[j][k] = in->H[k][j];
        const int first = FS_FIRST_KEPT(j, 0);
        fs_deal(count, FS_NS - first, in->H[j] + first, share, H);
        for (int l = 0; l < FS_LANES && l < count; l++)
            H[l] += FS_NV - first;
    }
}

/* Adds the stage cost to one group's integration, and hands both to `count` edges. */
FS_INLINE void fs_deliver_edges(const fs_job *job, fs_integrator *in, const int *nodes, int count) {
    fs_real share[FS_LANES] = {0.0}, *next[FS_LANES] = {NULL}, *gradient[FS_LANES] = {NULL};
    fs_nlp *s = job->s;
    fs_work *work = job->work;
    fs_model_cost(in->v, in->theta, work->value, work->slope, work->curvature);
#if FS_INTEGRAL
    work->value[0] += in->integral;
#endif
    if (job->order >= FS_GRADIENT) {
        for (int j = 0; j < FS_NS; j++)
            work->slope[j] += in->gradient[j];
        for (int j = 0; j < FS_NPREV; j++)
            work->slope[fs_remembered[j]] += in->lambda[FS_NY + j];
    }
    for (int l = 0; l < FS_LANES && l < count; l++) {
        const fs_node *node = &s->tree.node[nodes[l]];
        fs_values *from = &job->it->values[node->parent];
        share[l] = node->share;
        next[l] = job->it->values[nodes[l]].next;
        gradient[l] = from->gradient;
        from->cost += share[l] * FS_LANE(work->value[0], l);
        for (int j = 0; j < FS_NPREV; j++)
            next[l][FS_NY + j] = FS_LANE(in->v[fs_remembered[j]], l);
    }
    fs_deal(count, FS_NY, in->y, NULL, next);
    fs_deal(count, FS_NV, work->slope, share, gradient);
    if (job->order >= FS_JACOBIAN)
        fs_deliver_matrices(job, in, nodes, count, share);
}

/* The dynamics and the stage cost, on the edges that lead to the batch's nodes. */
static void fs_evaluate_edges(const fs_job *job, fs_batch *batch) {
    const int count = FS_GROUPS > 1 ? (batch->count + FS_LANES - 1) / FS_LANES : 1;
    fs_integrator *groups[FS_GROUPS] = {&job->work->integrator};
    for (int g = 0; g < count; g++) {
#if FS_GROUPS > 1
        groups[g] = g ? &job->work->others[g - 1] : groups[0];
#endif
        groups[g]->refinements = job->refinements;
        fs_gather_batch(job, batch, g * FS_LANES, 1, groups[g]);
    }
    fs_integrate_groups(groups, count, 1.0, job->order);
    for (int g = 0, left = batch->count; g < count; g++, left -= FS_LANES)
        fs_deliver_edges(job, groups[g], batch->node + g * FS_LANES,
                         left < FS_LANES ? left : FS_LANES);
    batch->count = 0;
}

/* The user's final cost. */
static void fs_evaluate_final(const fs_job *job, fs_batch *batch) {
    fs_work *work = job->work;
    fs_gather_batch(job, batch, 0, 0, &work->integrator);
    fs_model_final(work->integrator.v, work->integrator.theta, work->value, work->slope,
                   work->curvature);
    for (int l = 0; l < batch->count; l++) {
        fs_values *values = &job->it->values[batch->node[l]];
        values->cost += FS_LANE(work->value[0], l);
        for (int j = 0; j < FS_NV; j++)
            values->gradient[j] += FS_LANE(work->slope[j], l);
        if (job->order >= FS_JACOBIAN)
            fs_scatter(FS_FINAL_CURVATURES, fs_final_row, fs_final_column, work->curvature, l, 1.0,
                       job->s->qp.node[batch->node[l]].H);
    }
    batch->count = 0;
}

/* The general rows. One that does not hold at a node may be undefined there, so it is not read. */
static void fs_evaluate_rows(const fs_job *job, fs_batch *batch) {
    fs_nlp *s = job->s;
    fs_work *work = job->work;
    fs_gather_batch(job, batch, 0, 0, &work->integrator);
    for (int l = 0; l < FS_LANES; l++)
        for (int j = 0; j < FS_NG; j++) {
            const int i = fs_in_lane(batch, l);
            FS_LANE(work->mu[j], l) =
                fs_row_applies(s, i, FS_NB + j) ? job->it->point[i].mu[FS_NB + j] : 0.0;
        }
    fs_model_rows(work->integrator.v, work->integrator.theta, work->mu, work->value, work->slope,
                  work->curvature);
    for (int l = 0; l < batch->count; l++) {
        const int i = batch->node[l];
        const fs_real *mu = job->it->point[i].mu + FS_NB;
        fs_values *values = &job->it->values[i];
        for (int j = 0; j < FS_NG; j++) {
            const int applies = fs_row_applies(s, i, FS_NB + j);
            values->row[j] = applies ? FS_LANE(work->value[j], l) : 0.0;
            for (int k = fs_rows_start[j]; k < fs_rows_start[j + 1]; k++) {
                const fs_real slope = applies ? FS_LANE(work->slope[k], l) : 0.0;
                values->gradient[fs_rows_variable[k]] += mu[j] * slope;
                if (job->order >= FS_JACOBIAN)
                    s->qp.node[i].C[j][fs_rows_variable[k]] = slope;
            }
        }
        if (job->order > FS_JACOBIAN && fs_norm(FS_NG, mu) > 0.0)
            fs_scatter(FS_ROWS_CURVATURES, fs_rows_row, fs_rows_column, work->curvature, l, 1.0,
                       s->qp.node[i].H);
    }
    batch->count = 0;
}

/* Returns dx'M dx, with dx = x - the target's state, and sets product = M dx. */
FS_INLINE fs_real fs_form(const fs_target *target, const fs_real M[FS_NX][FS_NX], const fs_real *x,
                          fs_real *dx, fs_real *product) {
    for (int j = 0; j < FS_NX; j++)
        dx[j] = x[j] - target->v[FS_NU + j];
    for (int j = 0; j < FS_NX; j++)
        product[j] = fs_dot(FS_NX, M[j], dx);
    return fs_dot(FS_NX, dx, product);
}

FS_INTERNAL fs_real fs_region_form(const fs_target *target, const fs_real *x) {
    fs_real dx[FS_NX], product[FS_NX];
    return fs_form(target, target->shape, x, dx, product);
}

/* The region is posed as a norm, not its square: then every linearisation is a plane that touches
 * the region, however small the region is and however far away the leaf. A barrier draws
 * the leaf to the norm's tip, so for the interior point it is rounded off inside the region. */
static void fs_evaluate_region(const fs_job *job, int i, const fs_target *target) {
    const fs_real mu = job->it->point[i].mu[FS_REGION_ROW], scale = job->s->region_scale;
    fs_values *values = &job->it->values[i];
    fs_qp_node *node = &job->s->qp.node[i];
    fs_real dx[FS_NX], normal[FS_NX];
    const fs_real form = fs_form(target, target->shape, job->it->point[i].v + FS_NU, dx, normal);
    const int rounded = job->s->interior && form < 1.0;
    const fs_real norm = rounded ? (1.0 + form) / 2.0 : sqrt(fs_max(form, 0.0));
    const fs_real inverse = rounded ? 1.0 : norm > 1e-12 ? 1.0 / norm : 0.0;
    values->row[FS_SOME(FS_NC) - 1] = scale * norm;
    for (int j = 0; j < FS_NX; j++)
        normal[j] *= inverse;
    fs_add(FS_NX, mu * scale, normal, values->gradient + FS_NU);
    if (job->order < FS_JACOBIAN)
        return;
    /* Far inside, the true curvature is huge and says nothing about the boundary. */
    const fs_real bend = mu * scale * fs_min(inverse, 1.0);
    for (int j = 0; j < FS_NX; j++) {
        node->C[FS_SOME(FS_NC) - 1][FS_NU + j] = scale * normal[j];
        for (int k = FS_FIRST_KEPT(j, 0); k < FS_NX; k++)
            FS_ROW(node->H, FS_NU + j)
        [FS_NU + k] += bend * (target->shape[j][k] - !rounded * normal[j] * normal[k]);
    }
}

static void fs_evaluate_leaf(const fs_job *job, int i) {
    const fs_target *target = &job->s->target[job->s->tree.node[i].realisation];
    fs_values *values = &job->it->values[i];
    fs_real dx[FS_NX], product[FS_NX];
    const fs_real *gradient = target->gradient, (*P)[FS_NX] = target->P;
#if FS_STANDS_IN
    if (FS_STOPS_SHORT(job->s)) {
        gradient = target->stand_in.gradient;
        P = target->stand_in.P;
    }
#endif
    values->cost = fs_form(target, P, job->it->point[i].v + FS_NU, dx, product);
    values->cost += fs_dot(FS_NX, gradient, dx);
    for (int j = 0; j < FS_NX; j++) {
        values->gradient[FS_NU + j] = gradient[j] + 2.0 * product[j];
        if (job->order >= FS_JACOBIAN)
            fs_add_to_row(job->s->qp.node[i].H, FS_NU + j, FS_NU, 2.0, P[j]);
    }
    if (FS_REGION)
        fs_evaluate_region(job, i, target);
}

static void fs_evaluate_anchor(const fs_job *job, int i) {
#if FS_TAIL
    const fs_anchor *anchor = &job->s->anchor[i - job->s->tree.inner];
    fs_values *values = &job->it->values[i];
    fs_real dx[FS_NX];
    for (int j = 0; j < FS_NX; j++)
        dx[j] = job->it->point[i].v[FS_NU + j] - anchor->x[j];
    values->cost = anchor->value;
    for (int j = 0; j < FS_NX; j++) {
        const fs_real slope = anchor->gradient[j] + anchor->correction[j];
        const fs_real bend = fs_dot(FS_NX, anchor->P[j], dx);
        values->cost += (slope + bend / 2.0) * dx[j];
        values->gradient[FS_NU + j] = slope + bend;
        if (job->order >= FS_JACOBIAN)
            fs_add_to_row(job->s->qp.node[i].H, FS_NU + j, FS_NU, 1.0, anchor->P[j]);
    }
#endif
    (void)job, (void)i;
}

FS_INLINE int fs_batch_add(fs_batch *batch, int node, int groups) {
    batch->node[batch->count++] = node;
    return batch->count == groups * FS_LANES;
}

static void fs_evaluate_part(void *context, int first, int end, int part, void *room) {
    fs_job own = *(const fs_job *)context;
    const fs_job *job = &own;
    fs_nlp *s = job->s;
    own.work = room ? room : &s->work;
    fs_batch edges = {0, {0}}, finals = {0, {0}}, rows = {0, {0}};
    int any = 0;
    for (int i = first; i < end; i++) {
        fs_values *values = &job->it->values[i];
        if ((s->drift[i] <= job->drift) == (job->order >= FS_JACOBIAN))
            continue;
        if (job->order >= FS_JACOBIAN) {
            memset(s->qp.node[i].H, 0, sizeof s->qp.node[i].H);
            memset(s->qp.node[i].C, 0, sizeof s->qp.node[i].C);
            s->qp.factor[i].stale = any = 1;
            s->drift[i] = job->order == FS_SKETCH ? FS_SKETCH_DRIFT : 0.0;
        }
        values->cost = 0.0;
        if (FS_REGION)
            values->row[FS_SOME(FS_NC) - 1] = 0.0;
        memset(values->gradient, 0, sizeof values->gradient);
        for (int k = 0; k < fs_tree_children(&s->tree, i); k++)
            if (fs_batch_add(&edges, s->tree.node[i].first_child + k, FS_GROUPS))
                fs_evaluate_edges(job, &edges);
        if (i >= s->tree.inner && FS_ANCHORED(s)) {
            fs_evaluate_anchor(job, i);
        } else if (i >= s->tree.inner) {
            fs_evaluate_leaf(job, i);
            if (FS_HAS_FINAL && !FS_STOPS_SHORT(s) && fs_batch_add(&finals, i, 1))
                fs_evaluate_final(job, &finals);
        }
        if (FS_NG > 0 && fs_batch_add(&rows, i, 1))
            fs_evaluate_rows(job, &rows);
    }
    if (edges.count)
        fs_evaluate_edges(job, &edges);
    if (finals.count)
        fs_evaluate_final(job, &finals);
    if (rows.count)
        fs_evaluate_rows(job, &rows);
    job->computed[part] = (char)any;
}

static int fs_evaluate_nodes(fs_nlp *s, fs_iterate *it, int first, int end, fs_order order,
                             fs_real drift) {
    char computed[FS_MOST_PARTS];
    fs_job job = {s, it, order, drift, s->work.integrator.refinements, NULL, computed};
    const fs_real started = fs_now(s);
    const int parts = fs_over_nodes(&s->tree, first, end, fs_evaluate_part, &job);
    int any = 0;
    for (int part = 0; part < parts; part++)
        any |= computed[part];
    s->qp.timer.passes += end == s->tree.nodes; /* a simulation comes stage by stage */
    s->result.model_seconds += fs_now(s) - started;
    return any;
}

FS_INTERNAL void fs_evaluate(fs_nlp *s, fs_iterate *it, int first, int end, fs_order order) {
    fs_evaluate_nodes(s, it, first, end, order, INFINITY);
}

/* Where matrices from a point nearby would do, so does a sketch. The interior point can do with
 * one until it nears a solution, whose curvature may be slight. */
static int fs_evaluate_matrices(fs_nlp *s, fs_iterate *it, fs_real drift) {
    const int far =
        s->interior && s->ip.residual > fs_max(FS_SKETCH_RESIDUAL, 1e2 * s->settings.tolerance);
    const int sketch = FS_SKETCHES && (drift > FS_SKETCH_DRIFT || far);
    const fs_order order = !s->exact ? FS_JACOBIAN : sketch ? FS_SKETCH : FS_HESSIAN;
    return fs_evaluate_nodes(s, it, 0, s->tree.nodes, order, drift);
}

/* After a small move of the data, matrices are kept. The solution's own move counts as their drift,
 * and so does the passing of time, for the part of the change that moves nothing. */
static FS_APART int fs_refresh_outdated(fs_nlp *s, fs_real drift) {
    s->outdated = 0;
    fs_evaluate_nodes(s, s->now, 0, s->tree.nodes, FS_GRADIENT, drift);
    fs_evaluate_matrices(s, s->now, drift);
    for (int i = 0; drift > 0.0 && i < s->tree.nodes; i++)
        s->drift[i] += FS_DATA_DRIFT;
    return 1;
}

FS_INTERNAL int fs_refresh(fs_nlp *s, fs_real drift) {
    if ((FS_NP > 0 || FS_RETARGET) && s->outdated)
        return fs_refresh_outdated(s, drift);
    return fs_evaluate_matrices(s, s->now, drift);
}

FS_INTERNAL void fs_evaluate_ahead(fs_nlp *s, fs_real drift) {
    fs_evaluate_nodes(s, s->trial, 0, s->tree.nodes, FS_GRADIENT, drift);
    fs_evaluate_matrices(s, s->trial, drift);
}

FS_INTERNAL void fs_invalidate(fs_nlp *s) {
    for (int i = 0; i < s->tree.nodes; i++)
        s->drift[i] = INFINITY;
    s->prepared = 0;
}

FS_INTERNAL void fs_advance(fs_nlp *s, fs_real *v, fs_real share) {
    for (int l = 0; l < FS_LANES; l++)
        fs_gather(s, l, v, 0, FS_NOMINAL);
    if (FS_GRID)
        s->work.integrator.theta[FS_NTHETA - 1] = fs_splat(1.0);
#if FS_DURATION /* the one at which a stage of length 1 is a sample */
    s->work.integrator.v[FS_NI] =
        fs_splat((FS_SPAN * FS_NAMED(SAMPLE_TIME) - fs_offset[FS_NI]) / fs_scale[FS_NI]);
#endif
    fs_integrate(&s->work.integrator, share, FS_VALUE);
    fs_read_next(&s->work.integrator, 0, v + FS_NU);
}
