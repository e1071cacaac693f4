/* Starting points that need no earlier plan. */
#include "solve.h"

/* Puts each node this share of the way from the root to its target, a share that grows by `slope`
 * over the horizon. */
static FS_COMPACT void fs_start_between(fs_workspace *w, fs_real share, fs_real slope) {
    for (int i = 0; i < w->ocp->tree.nodes; i++) {
        const fs_node *node = &w->ocp->tree.node[i];
        const fs_target *target = &w->ocp->target[node->realisation];
        const fs_real along = i == 0 ? 0.0 : share + slope * node->stage / w->ocp->tree.horizon;
        fs_point *point = &w->now->point[i];
        memset(point, 0, sizeof *point);
        for (int j = 0; j < FS_NX; j++)
            point->v[FS_NU + j] = (1.0 - along) * w->ocp->root[j] + along * target->v[FS_NU + j];
        for (int j = 0; i < w->ocp->tree.inner && j < FS_NU; j++)
            point->v[j] = fs_clamp(share + slope > 0.0 ? target->v[j] : w->ocp->last_input[j],
                                   w->ocp->lower[j], w->ocp->upper[j]);
        if (share == 1.0) {
            memcpy(point->lambda, target->lambda, (i > 0) * sizeof point->lambda);
            memcpy(point->mu, target->mu, sizeof point->mu);
        }
    }
    fs_invalidate(w);
}

FS_INTERNAL int fs_stabilised_rollout(fs_workspace *w, fs_real step) {
    fs_refresh(w, 0.0);
    fs_load_qp(w);
    if (!fs_qp_convexify(&w->qp, 0.0))
        return 0;
    fs_riccati_solve(&w->qp);
    for (int i = 0; i < w->ocp->tree.nodes; i++) {
        memset(w->qp.step[i].lambda, 0, sizeof w->qp.step[i].lambda);
        memset(w->qp.step[i].mu, 0, sizeof w->qp.step[i].mu);
    }
    if (!fs_rollout_step(w, step, INFINITY))
        return 0;
    fs_keep_plan(w, w->trial);
    return 1;
}

/* Each input swings about the last one, at a rate of its own. */
static int fs_swing(fs_workspace *w, fs_real size) {
    for (int i = 0; i < w->ocp->tree.inner; i++)
        for (int j = 0; j < FS_NU; j++) {
            const fs_real phase =
                (1.0 + FS_SWING_FREQUENCY * j) * w->ocp->tree.node[i].stage / w->ocp->tree.horizon +
                FS_SWING_PHASE * j;
            w->now->point[i].v[j] += size * (4.0 * fabs(phase - (int)phase - 0.5) - 1.0);
        }
    return fs_rollout(w, FS_OPEN_LOOP, INFINITY);
}

static void fs_lengthen_duration(fs_workspace *w, int doublings) {
    const int j = FS_NU - 1;
    for (int i = 0; i < w->ocp->tree.inner; i++) {
        fs_real *duration = &w->now->point[i].v[j];
        for (int k = 0; k < doublings; k++)
            *duration = fs_min(2.0 * *duration + fs_offset[j] / fs_scale[j], w->ocp->upper[j]);
    }
}

FS_INTERNAL FS_COMPACT int fs_start_cold(fs_workspace *w, fs_cold_start start, int doublings) {
    const fs_target *target = &w->ocp->target[FS_NOMINAL];
    /* A target that cannot be reached by feedback is no guide. */
    if ((start == FS_AT_TARGET && !target->has_law) || (start == FS_STRAIGHT && !target->exists))
        return 0;
    fs_start_between(w, start == FS_AT_TARGET, start == FS_STRAIGHT);
    if (FS_DURATION)
        fs_lengthen_duration(w, doublings);
    if (start < FS_SIMULATED)
        return 1;
    if (start == FS_SIMULATED ? !fs_rollout(w, fs_try_simulations(w), INFINITY)

                              : !fs_swing(w, start == FS_SWINGING ? FS_SWING : -FS_SWING))
        return 0;
    fs_swap_iterates(w);
    fs_invalidate(w);
    return 1;
}

/* The merit of the simulation that one Newton step from a start leads to. */
static fs_real fs_merit_after_step(fs_workspace *w, fs_cold_start start) {
    if (!fs_start_cold(w, start, 0) || !fs_stabilised_rollout(w, 1.0))
        return INFINITY;
    return fs_simulation_merit(w->trial);
}

/* The feasible solver may be stopped at once, so it is worth comparing two starts for it. */
FS_INTERNAL void fs_start_first(fs_workspace *w) {
    const int straight = w->settings->solver == FS_NAMED(SOLVER_FEASIBLE) &&
                         fs_merit_after_step(w, FS_STRAIGHT) < fs_merit_after_step(w, FS_AT_TARGET);
    if (!fs_start_cold(w, straight ? FS_STRAIGHT : FS_AT_TARGET, 0))
        fs_start_cold(w, FS_AT_ROOT, 0);
}
