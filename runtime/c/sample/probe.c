/* Simulates realisations that the tree does not hold, with the nonlinear model. */
#include "critical.h"

static void fs_probe_gather(fs_nlp *s, const fs_probe *probe, int stage) {
    fs_lane *theta = s->work.integrator.theta;
    for (int l = 0; l < FS_LANES; l++) {
        fs_real w[FS_NUNCERTAIN];
        fs_gather(s, l, probe->v[l], stage, probe->branch[l]);
        fs_realise(probe->realisation[l], w);
        for (int j = 0; j < FS_NUNCERTAIN; j++) {
            FS_LANE(theta[FS_UNCERTAIN_AT + j], l) = w[j];
            if (FS_NBRANCHES > 0) /* of a row that every branch has, the first is watched */
                FS_LANE(theta[FS_BRANCHES_AT + j], l) = w[j];
        }
    }
}

/* A value that is not a number counts as beyond every limit. */
static void fs_probe_measure(fs_nlp *s, fs_probe *probe) {
    const int node = probe->node[0], inner = node < s->tree.inner;
    fs_work *work = &s->work;
    if (FS_WATCHED_GENERAL) {
        fs_probe_gather(s, probe, s->tree.node[node].stage);
        memset(work->mu, 0, sizeof work->mu);
        fs_model_rows(work->integrator.v, work->integrator.theta, work->mu, work->value,
                      work->slope, work->curvature);
    }
    for (int side = 0; side < FS_SIDES; side++) {
        const int row = fs_side_row(side);
        const fs_real limit = fs_side_limit(s, side);
        const int applies =
            isfinite(limit) && (fs_row_on_input[row] ? inner : fs_row_applies(s, node, row));
        for (int l = 0; l < FS_LANES; l++) {
            const fs_real value = FS_WATCHED_GENERAL && row >= FS_NB
                                      ? FS_LANE(work->value[row - FS_NB], l)
                                      : probe->v[l][fs_bounded[row]];
            const fs_real excess = side % 2 ? value - limit : limit - value;
            probe->excess[side][l] = !applies ? -INFINITY : isnan(excess) ? INFINITY : excess;
        }
    }
}

FS_INTERNAL void fs_probe_start(fs_nlp *s, fs_probe *probe, int node) {
    for (int l = 0; l < FS_LANES; l++) {
        probe->node[l] = node;
        memcpy(probe->v[l], s->trial->point[node].v, sizeof probe->v[l]);
    }
    fs_probe_measure(s, probe);
}

FS_INTERNAL int fs_probe_advance(fs_nlp *s, fs_probe *probe) {
    if (probe->node[0] >= s->tree.inner)
        return 0;
    fs_probe_gather(s, probe, s->tree.node[probe->node[0]].stage);
    fs_integrate(&s->work.integrator, 1.0, FS_VALUE);
    for (int l = 0; l < FS_LANES; l++) {
        const fs_node *node = &s->tree.node[probe->node[l]];
        fs_real next[FS_NX];
        fs_read_next(&s->work.integrator, l, next);
        probe->node[l] = node->first_child + (node->children > 1 ? probe->branch[l] : 0);
        fs_steer(s, probe->node[l], next, probe->v[l]);
    }
    fs_probe_measure(s, probe);
    return 1;
}

FS_INTERNAL void fs_probe_from(fs_nlp *s, fs_probe *probe, const fs_real *v) {
    for (int l = 0; l < FS_LANES; l++) {
        probe->branch[l] = FS_NOMINAL;
        memcpy(probe->v[l], v, sizeof probe->v[l]);
    }
    fs_probe_gather(s, probe, 0);
    fs_integrate(&s->work.integrator, 1.0, FS_VALUE);
}
