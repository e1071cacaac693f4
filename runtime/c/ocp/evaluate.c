/* Gathers nodes into lanes, calls the model functions, and adds their results to the nodes. */
#include "workspace.h"
#if FS_BETWEEN
#include "between.h"
#endif

#define FS_DATA_DRIFT 1e-4    /* no matrix outlives 100 moves of the data */
#define FS_SIMPSON_DRIFT 1e-4 /* what such a Hessian counts as, so that it is never final */

typedef struct {
    int count, node[FS_GROUPS * FS_LANES];
} fs_batch;

/* Where the results of one evaluation go. */
typedef struct {
    fs_workspace *w;
    fs_iterate *it;
    fs_order order;
    fs_real drift; /* matrices are computed for the nodes beyond it, and values for those within */
    int refinements;
    fs_model_work *work;
    char *computed; /* for each part of the tree: whether any matrices were */
} fs_job;

FS_INTERNAL void fs_gather(fs_workspace *w, int lane, const fs_real *v, int stage,
                           int realisation) {
    fs_integrator *in = &w->model.integrator;
    for (int j = 0; j < FS_NV; j++)
        FS_LANE(in->v[j], lane) = v[j];
    for (int j = 0; j < FS_NP; j++)
        FS_LANE(in->theta[j], lane) = w->ocp->parameters[stage][j];
    FS_LANE(in->theta[FS_NP], lane) = stage;
    for (int j = FS_NP + 1; j < FS_NTHETA; j++)
        FS_LANE(in->theta[j], lane) = w->ocp->target[realisation].theta[j];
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
    const fs_workspace *w = job->w;
    const fs_real *v[FS_LANES], *lambda[FS_LANES], *parameters[FS_LANES], *theta[FS_LANES];
    fs_lane stage = fs_splat(0.0), length = stage;
    for (int l = 0; l < FS_LANES; l++) {
        const int i = fs_in_lane(batch, first + l);
        const fs_node *node = &w->ocp->tree.node[i];
        v[l] = job->it->point[edges ? node->parent : i].v;
        lambda[l] = job->it->point[i].lambda;
        parameters[l] = w->ocp->parameters[node->stage - edges];
        theta[l] = w->ocp->target[node->realisation].theta;
        FS_LANE(stage, l) = node->stage - edges;
        FS_LANE(length, l) = FS_LENGTH(node->stage - edges);
    }
    for (int j = 0; j < FS_NV; j++)
        in->v[j] = fs_collect(v, j);
#if FS_HAS_SPREAD
    for (int l = 0; edges && w->ocp->delay.stages > 0 && l < FS_LANES; l++) {
        const fs_node *node = &w->ocp->tree.node[fs_in_lane(batch, first + l)];
        for (int j = 0; node->parent == 0 && j < FS_NY; j++)
            FS_LANE(in->v[FS_NU + j], l) += w->ocp->delay.spread[node->realisation][j];
    }
#endif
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

static FS_COMPACT void fs_deliver_matrices(const fs_job *job, fs_integrator *in, const int *nodes,
                                           int count, const fs_real *share) {
    fs_workspace *w = job->w;
    fs_real *J[FS_LANES] = {NULL}, *H[FS_LANES] = {NULL};
    for (int l = 0; l < FS_LANES && l < count; l++) {
        fs_qp_node *edge = &w->qp.node[nodes[l]],
                   *parent = &w->qp.node[w->ocp->tree.node[nodes[l]].parent];
        J[l] = (fs_real *)edge->J;
        H[l] = (fs_real *)parent->H;
        for (int j = FS_NY; j < FS_EDGE_ROWS; j++)
            for (int k = 0; k < FS_NS; k++)
                edge->J[j][k] = k == fs_remembered[j - FS_NY];
        w->roughness[nodes[l]] = (float)FS_LANE(in->roughness, l);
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
    fs_workspace *w = job->w;
    fs_model_work *work = job->work;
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
        const fs_node *node = &w->ocp->tree.node[nodes[l]];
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
    const int last = batch->node[0] >= job->w->ocp->tree.inner;
    const fs_real length = last ? 1.0 - FS_OVERRUN(job->w->ocp) : 1.0;
    fs_integrate_groups(groups, count, length, job->order);
    for (int g = 0, left = batch->count; g < count; g++, left -= FS_LANES)
        fs_deliver_edges(job, groups[g], batch->node + g * FS_LANES,
                         left < FS_LANES ? left : FS_LANES);
#if FS_BETWEEN
    for (int first = 0, left = batch->count; left > 0; first += FS_LANES, left -= FS_LANES) {
        if (first > 0)
            fs_gather_batch(job, batch, first, 1, groups[0]);
        fs_evaluate_between(job->w, job->it, job->work, batch->node + first,
                            left < FS_LANES ? left : FS_LANES, length, job->order);
    }
#endif
    batch->count = 0;
}

/* The user's final cost. */
static void fs_evaluate_final(const fs_job *job, fs_batch *batch) {
    fs_model_work *work = job->work;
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
                       job->w->qp.node[batch->node[l]].H);
    }
    batch->count = 0;
}

/* The general rows. One that does not hold at a node may be undefined there, so it is not read. */
static void fs_evaluate_rows(const fs_job *job, fs_batch *batch) {
    fs_workspace *w = job->w;
    fs_model_work *work = job->work;
    fs_gather_batch(job, batch, 0, 0, &work->integrator);
    for (int l = 0; l < FS_LANES; l++)
        for (int j = 0; j < FS_NG; j++) {
            const int i = fs_in_lane(batch, l);
            FS_LANE(work->mu[j], l) =
                fs_row_applies(w->ocp, i, FS_NB + j) ? job->it->point[i].mu[FS_NB + j] : 0.0;
        }
    fs_model_rows(work->integrator.v, work->integrator.theta, work->mu, work->value, work->slope,
                  work->curvature);
    for (int l = 0; l < batch->count; l++) {
        const int i = batch->node[l];
        const fs_real *mu = job->it->point[i].mu + FS_NB;
        fs_values *values = &job->it->values[i];
        for (int j = 0; j < FS_NG; j++) {
            const int applies = fs_row_applies(w->ocp, i, FS_NB + j);
            values->row[j] = applies ? FS_LANE(work->value[j], l) : 0.0;
            for (int k = fs_rows_start[j]; k < fs_rows_start[j + 1]; k++) {
                const fs_real slope = applies ? FS_LANE(work->slope[k], l) : 0.0;
                values->gradient[fs_rows_variable[k]] += mu[j] * slope;
                if (job->order >= FS_JACOBIAN)
                    w->qp.node[i].C[j][fs_rows_variable[k]] = slope;
            }
        }
        if (job->order > FS_JACOBIAN && fs_norm(FS_NG, mu) > 0.0)
            fs_scatter(FS_ROWS_CURVATURES, fs_rows_row, fs_rows_column, work->curvature, l, 1.0,
                       w->qp.node[i].H);
    }
    batch->count = 0;
}

/* The region is posed as a norm, not its square: then every linearisation is a plane that touches
 * the region, however small the region is and however far away the leaf. A barrier draws
 * the leaf to the norm's tip, so for the interior point it is rounded off inside the region. */
static void fs_evaluate_region(const fs_job *job, int i, const fs_target *target) {
    const fs_real mu = job->it->point[i].mu[FS_REGION_ROW], scale = job->w->ocp->region_scale;
    fs_values *values = &job->it->values[i];
    fs_qp_node *node = &job->w->qp.node[i];
    fs_real dx[FS_NX], normal[FS_NX];
    const fs_real form =
        fs_form(target->v + FS_NU, target->shape, job->it->point[i].v + FS_NU, dx, normal);
    const int rounded = job->w->rounds_regions && form < 1.0;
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

/* A quadratic terminal cost around this state. */
static void fs_evaluate_terminal(const fs_job *job, int i, const fs_real *centre,
                                 const fs_terminal_cost *cost) {
    fs_values *values = &job->it->values[i];
    fs_real dx[FS_NX], product[FS_NX];
    values->cost += fs_form(centre, cost->P, job->it->point[i].v + FS_NU, dx, product);
    values->cost += fs_dot(FS_NX, cost->gradient, dx);
    for (int j = 0; j < FS_NX; j++) {
        values->gradient[FS_NU + j] = cost->gradient[j] + 2.0 * product[j];
        if (job->order >= FS_JACOBIAN)
            fs_add_to_row(job->w->qp.node[i].H, FS_NU + j, FS_NU, 2.0, cost->P[j]);
    }
}

/* Returns whether the user's final cost is to be added. */
static int fs_evaluate_leaf(const fs_job *job, int i) {
    const fs_ocp *ocp = job->w->ocp;
    const fs_target *target = &ocp->target[ocp->tree.node[i].realisation];
    const fs_terminal_cost *cost = &target->cost;
#if FS_TAIL
    if (ocp->on_tail) {
        const fs_cost_to_go *rest = &ocp->cost_to_go[i - ocp->tree.inner];
        job->it->values[i].cost = rest->value;
        fs_evaluate_terminal(job, i, rest->x, &rest->cost);
        return 0;
    }
#endif
#if FS_STANDS_IN
    cost = FS_STOPS_SHORT(ocp) ? &target->stand_in : cost;
#endif
    fs_evaluate_terminal(job, i, target->v + FS_NU, cost);
    if (FS_REGION)
        fs_evaluate_region(job, i, target);
    return FS_HAS_FINAL && !FS_STOPS_SHORT(ocp);
}

FS_INLINE int fs_batch_add(fs_batch *batch, int node, int groups) {
    batch->node[batch->count++] = node;
    return batch->count == groups * FS_LANES;
}

static void fs_evaluate_part(void *context, int first, int end, int part, void *room) {
    fs_job own = *(const fs_job *)context;
    const fs_job *job = &own;
    fs_workspace *w = job->w;
    const fs_tree *tree = &w->ocp->tree;
    own.work = room ? room : &w->model;
    fs_batch edges = {0, {0}}, finals = {0, {0}}, rows = {0, {0}};
    int any = 0;
    for (int i = first; i < end; i++) {
        fs_values *values = &job->it->values[i];
        if ((w->drift[i] <= job->drift) == (job->order >= FS_JACOBIAN))
            continue;
        if (job->order >= FS_JACOBIAN) {
            memset(w->qp.node[i].H, 0, sizeof w->qp.node[i].H);
            memset(w->qp.node[i].C, 0, sizeof w->qp.node[i].C);
            w->qp.factor[i].stale = any = 1;
            w->drift[i] = job->order == FS_SIMPSON_HESSIAN ? FS_SIMPSON_DRIFT : 0.0;
        }
        values->cost = 0.0;
        if (FS_REGION)
            values->row[FS_SOME(FS_NC) - 1] = 0.0;
        for (int j = FS_NG; j < FS_NG + FS_BETWEEN; j++)
            values->row[j] = 0.0;
        memset(values->gradient, 0, sizeof values->gradient);
        /* The edges of a batch have one length. */
        if (FS_OVERRUN(w->ocp) > 0.0 && edges.count && edges.node[0] < tree->inner &&
            tree->node[i].stage + 1 == tree->horizon)
            fs_evaluate_edges(job, &edges);
        for (int k = 0; k < fs_tree_children(tree, i); k++)
            if (fs_batch_add(&edges, tree->node[i].first_child + k, FS_GROUPS))
                fs_evaluate_edges(job, &edges);
        if (i >= tree->inner && fs_evaluate_leaf(job, i) && fs_batch_add(&finals, i, 1))
            fs_evaluate_final(job, &finals);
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

static int fs_evaluate_nodes(fs_workspace *w, fs_iterate *it, int first, int end, fs_order order,
                             fs_real drift) {
    char computed[FS_MOST_PARTS];
    fs_job job = {w, it, order, drift, w->model.integrator.refinements, NULL, computed};
    const fs_real started = fs_now(w);
    const int parts = fs_over_nodes(&w->ocp->tree, first, end, fs_evaluate_part, &job);
    int any = 0;
    for (int part = 0; part < parts; part++)
        any |= computed[part];
    w->qp.timer.passes += end == w->ocp->tree.nodes; /* a simulation comes stage by stage */
    w->result.model_seconds += fs_now(w) - started;
    return any;
}

FS_INTERNAL void fs_evaluate(fs_workspace *w, fs_iterate *it, int first, int end, fs_order order) {
    fs_evaluate_nodes(w, it, first, end, order, INFINITY);
}

/* Where matrices from a point nearby would do, so does the Hessian by Simpson's rule. */
static int fs_evaluate_matrices(fs_workspace *w, fs_iterate *it, fs_real drift) {
    const int simpson =
        FS_HAS_SIMPSON_HESSIAN && !w->for_tail && (drift > FS_SIMPSON_DRIFT || w->far);
    const fs_order order = !w->exact ? FS_JACOBIAN : simpson ? FS_SIMPSON_HESSIAN : FS_HESSIAN;
    return fs_evaluate_nodes(w, it, 0, w->ocp->tree.nodes, order, drift);
}

/* After a small move of the data, matrices are kept. The solution's own move counts as their drift,
 * and so does the passing of time, for the part of the change that moves nothing. */
static FS_APART int fs_refresh_outdated(fs_workspace *w, fs_real drift) {
    w->outdated = 0;
    fs_evaluate_nodes(w, w->now, 0, w->ocp->tree.nodes, FS_GRADIENT, drift);
    fs_evaluate_matrices(w, w->now, drift);
    for (int i = 0; drift > 0.0 && i < w->ocp->tree.nodes; i++)
        w->drift[i] += FS_DATA_DRIFT;
    return 1;
}

FS_INTERNAL int fs_refresh(fs_workspace *w, fs_real drift) {
    if ((FS_NP > 0 || FS_RETARGET) && w->outdated)
        return fs_refresh_outdated(w, drift);
    return fs_evaluate_matrices(w, w->now, drift);
}

FS_INTERNAL void fs_evaluate_ahead(fs_workspace *w, fs_real drift) {
    fs_evaluate_nodes(w, w->trial, 0, w->ocp->tree.nodes, FS_GRADIENT, drift);
    fs_evaluate_matrices(w, w->trial, drift);
}

FS_INTERNAL void fs_invalidate(fs_workspace *w) {
    for (int i = 0; i < w->ocp->tree.nodes; i++)
        w->drift[i] = INFINITY;
    w->prepared = w->swept = 0;
}
