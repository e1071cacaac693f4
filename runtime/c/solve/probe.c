/* Simulates realisations that the tree does not hold, with the nonlinear model. */
#include "left_out.h"
#if FS_BETWEEN
#include "../ocp/between.h"
#endif

/* So many realisations are simulated whatever the deadline. */
#define FS_ALWAYS_CHECKED 1024

static void fs_probe_gather(fs_workspace *w, const fs_probe *probe, int stage) {
    fs_lane *theta = w->model.integrator.theta;
    for (int l = 0; l < FS_LANES; l++) {
        fs_real values[FS_NUNCERTAIN];
        fs_gather(w, l, probe->v[l], stage, probe->branch[l]);
        fs_realise(probe->realisation[l], values);
        for (int j = 0; j < FS_NUNCERTAIN; j++) {
            FS_LANE(theta[FS_UNCERTAIN_AT + j], l) = values[j];
            if (FS_NBRANCHES > 0) /* of a row that every branch has, the first is watched */
                FS_LANE(theta[FS_BRANCHES_AT + j], l) = values[j];
        }
    }
}

#if FS_BETWEEN
/* Evaluates the rows between the lanes' nodes and the next ones. */
static void fs_probe_rows(fs_workspace *w, fs_probe *probe) {
    const int node = probe->node[0], stage = w->ocp->tree.node[node].stage;
    const fs_real length = stage + 1 == w->ocp->tree.horizon ? 1.0 - FS_OVERRUN(w->ocp) : 1.0;
    fs_probe_gather(w, probe, stage);
    memset(w->model.mu, 0, sizeof w->model.mu);
    memset(probe->rows, 0, sizeof probe->rows);
    for (int point = 0; point < (node == 0 ? FS_BETWEEN_POINTS : FS_STAGE_POINTS); point++) {
        fs_read_point(w->ocp, &w->model, point, length);
        for (int j = 0; j < FS_BRANCH_ROWS; j++) {
            const fs_real weight = fs_point_weight(j, node == 0, point);
            if (weight != 0.0)
                probe->rows[j] += weight * w->model.value[fs_between_limit[j]];
        }
    }
}

/* A stage counts where its input decides the limit: at its start for a limit on the input, and at
 * its end for any other. */
static void fs_probe_between(fs_workspace *w, fs_probe *probe, int arrived) {
    const int node = probe->node[0], inner = node < w->ocp->tree.inner;
    if (inner)
        fs_probe_rows(w, probe);
    for (int k = 0; k < FS_SIDES * FS_LANES; k++) {
        const int side = k / FS_LANES, l = k % FS_LANES, row = fs_side_row(side);
        const fs_real limit = fs_side_limit(w->ocp, side);
        fs_real worst = -INFINITY, *excess = &probe->excess[side][l];
        for (int j = 0; inner && isfinite(limit) && j < FS_BRANCH_ROWS; j++) {
            const fs_real above = FS_LANE(probe->rows[j], l) - limit;
            if (fs_followed[fs_between_limit[j]] == row && fs_between_applies[2 * j + (node == 0)])
                worst = fs_max(worst, isnan(above) ? INFINITY : side % 2 ? above : -above);
        }
        if (fs_row_on_input[row] || arrived)
            *excess = fs_max(*excess, fs_row_on_input[row] ? worst : probe->ahead[side][l]);
        probe->ahead[side][l] = worst;
    }
}
#else
#define fs_probe_between(w, probe, arrived) ((void)0)
#endif

/* A value that is not a number counts as beyond every limit. */
static void fs_probe_measure(fs_workspace *w, fs_probe *probe) {
    const int node = probe->node[0], inner = node < w->ocp->tree.inner;
    fs_model_work *work = &w->model;
    if (FS_WATCHED_GENERAL) {
        fs_probe_gather(w, probe, w->ocp->tree.node[node].stage);
        memset(work->mu, 0, sizeof work->mu);
        fs_model_rows(work->integrator.v, work->integrator.theta, work->mu, work->value,
                      work->slope, work->curvature);
    }
    for (int side = 0; side < FS_SIDES; side++) {
        const int row = fs_side_row(side);
        const fs_real limit = fs_side_limit(w->ocp, side);
        const int applies =
            isfinite(limit) && (fs_row_on_input[row] ? inner : fs_row_applies(w->ocp, node, row));
        for (int l = 0; l < FS_LANES; l++) {
            const fs_real value = FS_WATCHED_GENERAL && row >= FS_NB
                                      ? FS_LANE(work->value[row - FS_NB], l)
                                      : probe->v[l][fs_bounded[row]];
            const fs_real excess = side % 2 ? value - limit : limit - value;
            probe->excess[side][l] = !applies ? -INFINITY : isnan(excess) ? INFINITY : excess;
        }
    }
}

FS_INTERNAL void fs_probe_start(fs_workspace *w, fs_probe *probe, int node) {
    for (int l = 0; l < FS_LANES; l++) {
        probe->node[l] = node;
        memcpy(probe->v[l], w->trial->point[node].v, sizeof probe->v[l]);
    }
    if (node == 0 && w->ocp->delay.stages > 0) {
        fs_probe_gather(w, probe, 0);
        fs_reach_root(w, w->trial->point[0].v, NULL);
        for (int k = 0; k < FS_LANES * FS_NV; k++)
            probe->v[k / FS_NV][k % FS_NV] = FS_LANE(w->model.integrator.v[k % FS_NV], k / FS_NV);
    }
    fs_probe_measure(w, probe);
    fs_probe_between(w, probe, 0);
}

FS_INTERNAL int fs_probe_advance(fs_workspace *w, fs_probe *probe) {
    if (probe->node[0] >= w->ocp->tree.inner)
        return 0;
    fs_probe_gather(w, probe, w->ocp->tree.node[probe->node[0]].stage);
    fs_integrate(&w->model.integrator, 1.0, FS_VALUE);
    for (int l = 0; l < FS_LANES; l++) {
        const fs_node *node = &w->ocp->tree.node[probe->node[l]];
        fs_real next[FS_NX];
        fs_read_next(&w->model.integrator, l, next);
        probe->node[l] = node->first_child + (node->children > 1 ? probe->branch[l] : 0);
        fs_steer(w, probe->node[l], next, probe->offset[l][node->stage + 1], probe->v[l]);
    }
    fs_probe_measure(w, probe);
    fs_probe_between(w, probe, 1);
    return 1;
}

FS_INTERNAL int fs_pass_is_late(const fs_workspace *w, fs_left_out *left, int done) {
    const fs_real deadline = w->settings->deadline;
    return left->cut_short |= deadline > 0.0 && done > FS_ALWAYS_CHECKED && fs_now(w) >= deadline;
}

FS_INTERNAL void fs_probe_from(fs_workspace *w, fs_probe *probe, const fs_real *v) {
    for (int l = 0; l < FS_LANES; l++) {
        probe->branch[l] = FS_NOMINAL;
        memcpy(probe->v[l], v, sizeof probe->v[l]);
    }
    fs_probe_gather(w, probe, 0);
    fs_integrate(&w->model.integrator, 1.0, FS_VALUE);
}
