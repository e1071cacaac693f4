/* Evaluates the rows between the nodes. Each point is integrated to from the start of its edge, so
 * the integrator gives its first and second derivatives, and the chain rule those of the rows. */
#include "between.h"

/* One point of up to FS_LANES edges. */
typedef struct {
    fs_workspace *w;
    fs_iterate *it;
    fs_model_work *work;
    const int *nodes;
    int count, point;
} fs_point_job;

/* Without algebraic variables, the start of an edge needs no integration. */
FS_INLINE int fs_is_integrated(int point) {
    return FS_NA > 0 || fs_between_share[point] > 0.0;
}

/* Whether a variable at this point comes from the integrator. The others are as at the start. */
FS_INLINE int fs_has_moved(int point, int j) {
#if FS_JUMPS
    for (int i = 0; i < FS_JUMPS; i++)
        if (j == FS_NU + fs_jumping[i])
            return 0;
#endif
    return j >= FS_NU && j < FS_NW && fs_is_integrated(point);
}

/* A point of the sample lies at a fixed time, whatever the grid and the duration are. */
static void fs_integrate_to(fs_integrator *in, int point, fs_real length, fs_order order) {
    const int of_sample = point >= FS_STAGE_POINTS;
    const fs_lane planned = in->v[FS_NU - 1], stage_length = in->theta[FS_NTHETA - 1];
    if (!fs_is_integrated(point))
        return;
    if (FS_GRID && of_sample)
        in->theta[FS_NTHETA - 1] = fs_splat(1.0);
    if (FS_DURATION && of_sample)
        in->v[FS_NU - 1] = fs_splat(FS_SAMPLE_DURATION);
#if FS_INTEGRAL
    const int uncounted = in->uncounted;
    in->uncounted = 1;
#endif
    fs_integrate(in, fs_between_share[point] * (of_sample ? 1.0 : length), order);
#if FS_INTEGRAL
    in->uncounted = uncounted;
#endif
    in->v[FS_NU - 1] = planned;
    in->theta[FS_NTHETA - 1] = stage_length;
    if (FS_DURATION && of_sample) {
        in->gradient[FS_NU - 1] = fs_splat(0.0);
        for (int j = 0; j < FS_NY; j++)
            in->J[j][FS_NU - 1] = fs_splat(0.0);
        for (int j = 0; j < FS_NS; j++)
            in->H[j][FS_NU - 1] = in->H[FS_NU - 1][j] = fs_splat(0.0);
    }
}

/* The end of the sample has the parameters of the next stage, as it has in the verifier. */
static void fs_read_limits(const fs_ocp *ocp, fs_model_work *work, int point) {
    const fs_integrator *in = &work->integrator;
    const fs_lane *theta = in->theta;
    for (int j = 0; j < FS_NV; j++)
        work->within[j] = fs_has_moved(point, j) ? in->y[j - FS_NU] : in->v[j];
#if FS_SAMPLE_END
    if (point == FS_BETWEEN_POINTS - 1) {
        theta = memcpy(work->next_theta, in->theta, sizeof in->theta);
        for (int j = 0; j <= FS_NP; j++)
            work->next_theta[j] = fs_splat(j < FS_NP ? ocp->parameters[1][j] : 1.0);
    }
#endif
    (void)ocp;
    fs_model_followed(work->within, theta, work->mu, work->value, work->slope, work->curvature);
}

FS_INTERNAL void fs_read_point(const fs_ocp *ocp, fs_model_work *work, int point, fs_real length) {
    fs_integrate_to(&work->integrator, point, length, FS_VALUE);
    fs_read_limits(ocp, work, point);
}

FS_INLINE int fs_lane_parent(const fs_point_job *job, int lane) {
    return job->w->ocp->tree.node[job->nodes[lane]].parent;
}

/* The first of the rows that belong to the branch in a lane. */
FS_INLINE int fs_lane_rows(const fs_point_job *job, int lane) {
    const int branch = job->w->ocp->tree.node[job->nodes[lane]].realisation;
    return FS_LIMITS + (FS_BETWEEN > FS_BRANCH_ROWS ? branch * FS_BRANCH_ROWS : 0);
}

/* Sets work->mu to what each limit's value weighs in the Lagrangian. Returns whether any does. */
static int fs_weigh_limits(const fs_point_job *job) {
    int any = 0;
    for (int l = 0; l < job->count; l++) {
        const int i = fs_lane_parent(job, l);
        const fs_real *mu = job->it->point[i].mu + fs_lane_rows(job, l);
        for (int j = 0; j < FS_BRANCH_ROWS; j++) {
            const fs_real part = mu[j] * fs_point_weight(j, i == 0, job->point);
            FS_LANE(job->work->mu[fs_between_limit[j]], l) += part;
            any |= part != 0.0;
        }
    }
    return any;
}

/* Gives the weighted slopes in what has moved to the integrator, as its lambda, and adds the others
 * to the gradient. A limit without a weight may be undefined here, so it is not read. */
static void fs_seed_adjoint(const fs_point_job *job) {
    fs_model_work *work = job->work;
    for (int l = 0; l < job->count; l++) {
        fs_real *gradient = job->it->values[fs_lane_parent(job, l)].gradient;
        for (int k = 0; k < FS_FOLLOWED; k++) {
            const fs_real mu = FS_LANE(work->mu[k], l);
            for (int e = fs_followed_start[k]; mu != 0.0 && e < fs_followed_start[k + 1]; e++) {
                const int j = fs_followed_variable[e];
                const fs_real slope = mu * FS_LANE(work->slope[e], l);
                if (fs_has_moved(job->point, j))
                    FS_LANE(work->integrator.lambda[j - FS_NU], l) += slope;
                else
                    gradient[j] += slope;
            }
        }
    }
}

/* to += factor * the slope of variable j at the point in the variables of the node */
static void fs_add_link(const fs_point_job *job, int lane, int j, fs_real factor, fs_real *to) {
    if (!fs_has_moved(job->point, j)) {
        to[j] += factor;
        return;
    }
    for (int k = 0; k < FS_NS; k++)
        to[k] += factor * FS_LANE(job->work->integrator.J[j - FS_NU][k], lane);
}

static void fs_add_to_rows(const fs_point_job *job, int lane, fs_order order) {
    const int i = fs_lane_parent(job, lane), first = fs_lane_rows(job, lane) - FS_NB;
    for (int j = 0; j < FS_BRANCH_ROWS; j++) {
        const fs_real weight = fs_point_weight(j, i == 0, job->point);
        const int k = fs_between_limit[j];
        if (weight == 0.0)
            continue;
        job->it->values[i].row[first + j] += weight * FS_LANE(job->work->value[k], lane);
        for (int e = fs_followed_start[k]; order >= FS_JACOBIAN && e < fs_followed_start[k + 1];
             e++)
            fs_add_link(job, lane, fs_followed_variable[e],
                        weight * FS_LANE(job->work->slope[e], lane),
                        job->w->qp.node[i].C[first + j]);
    }
}

/* The limits' own curvature, carried back to the node. */
static FS_APART void fs_add_limit_curvature(const fs_point_job *job, int lane, fs_symmetric H) {
    for (int e = 0; e < FS_FOLLOWED_CURVATURES; e++) {
        const int a = fs_followed_row[e], b = fs_followed_column[e];
        const fs_real bend = (a == b ? 0.5 : 1.0) * FS_LANE(job->work->curvature[e], lane);
        if (bend == 0.0)
            continue;
        fs_real left[FS_NV] = {0.0}, right[FS_NV] = {0.0};
        fs_add_link(job, lane, a, bend, left);
        fs_add_link(job, lane, b, 1.0, right);
        for (int j = 0; j < FS_NV; j++)
            for (int k = 0; k <= j; k++)
                fs_add_pair(H, j, k, left[j] * right[k] + right[j] * left[k]);
    }
}

/* What the multipliers of a lane's rows add to the gradient and the Hessian of its node. */
static void fs_add_to_lagrangian(const fs_point_job *job, int lane, fs_order order) {
    const fs_integrator *in = &job->work->integrator;
    const int i = fs_lane_parent(job, lane);
    int weighs = 0;
    for (int k = 0; k < FS_FOLLOWED; k++)
        weighs |= FS_LANE(job->work->mu[k], lane) != 0.0;
    if (!weighs)
        return;
    for (int j = 0; fs_is_integrated(job->point) && j < FS_NS; j++) {
        job->it->values[i].gradient[j] += FS_LANE(in->gradient[j], lane);
        for (int k = 0; order > FS_JACOBIAN && k <= j; k++)
            fs_add_pair(job->w->qp.node[i].H, j, k, FS_LANE(in->H[j][k], lane));
    }
    if (order > FS_JACOBIAN)
        fs_add_limit_curvature(job, lane, job->w->qp.node[i].H);
}

FS_INTERNAL FS_APART void fs_evaluate_between(fs_workspace *w, fs_iterate *it, fs_model_work *work,
                                              const int *nodes, int count, fs_real length,
                                              fs_order order) {
    fs_point_job job = {w, it, work, nodes, count, 0};
    fs_integrator *in = &work->integrator;
    const int points = fs_lane_parent(&job, 0) == 0 ? FS_BETWEEN_POINTS : FS_STAGE_POINTS;
    for (; job.point < points; job.point++) {
        memset(work->mu, 0, sizeof work->mu);
        memset(in->lambda, 0, sizeof in->lambda);
        /* The adjoint starts from the limits' slopes, so it takes a second integration. */
        const int weighs = order >= FS_GRADIENT && fs_weigh_limits(&job);
        fs_integrate_to(in, job.point, length,
                        weighs || order < FS_JACOBIAN ? FS_VALUE : FS_JACOBIAN);
        fs_read_limits(w->ocp, work, job.point);
        if (weighs) {
            fs_seed_adjoint(&job);
            fs_integrate_to(in, job.point, length, order);
        }
        for (int l = 0; l < count; l++) {
            fs_add_to_rows(&job, l, order);
            if (weighs)
                fs_add_to_lagrangian(&job, l, order);
        }
    }
}
