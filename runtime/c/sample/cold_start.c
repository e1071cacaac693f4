/* Starting points that need no earlier plan. */
#include "sample.h"

#define FS_SWING 0.3

/* Puts each node this share of the way from the root to its target, a share that grows by `slope`
 * over the horizon. */
static void fs_start_between(fs_nlp *s, fs_real share, fs_real slope, const fs_real *root) {
    for (int i = 0; i < s->tree.nodes; i++) {
        const fs_node *node = &s->tree.node[i];
        const fs_target *target = &s->target[node->realisation];
        const fs_real along = i == 0 ? 0.0 : share + slope * node->stage / s->tree.horizon;
        fs_point *point = &s->now->point[i];
        memset(point, 0, sizeof *point);
        for (int j = 0; j < FS_NX; j++)
            point->v[FS_NU + j] = (1.0 - along) * root[j] + along * target->v[FS_NU + j];
        for (int j = 0; i < s->tree.inner && j < FS_NU; j++)
            point->v[j] = fs_clamp(share + slope > 0.0 ? target->v[j] : s->last_input[j],
                                   s->lower[j], s->upper[j]);
        if (share == 1.0) {
            memcpy(point->lambda, target->lambda, (i > 0) * sizeof point->lambda);
            memcpy(point->mu, target->mu, sizeof point->mu);
        }
    }
    fs_invalidate(s);
}

FS_INTERNAL int fs_stabilised_rollout(fs_nlp *s, fs_real step) {
    fs_refresh(s, 0.0);
    fs_load_qp(s);
    if (!fs_qp_convexify(&s->qp, 0.0))
        return 0;
    fs_riccati_solve(&s->qp);
    for (int i = 0; i < s->tree.nodes; i++) {
        memset(s->qp.step[i].lambda, 0, sizeof s->qp.step[i].lambda);
        memset(s->qp.step[i].mu, 0, sizeof s->qp.step[i].mu);
    }
    if (!fs_rollout_step(s, step, INFINITY))
        return 0;
    fs_keep_plan(s, s->trial);
    return 1;
}

/* Each input swings about the last one, at a rate of its own. */
static int fs_swing(fs_nlp *s, fs_real size) {
    for (int i = 0; i < s->tree.inner; i++)
        for (int j = 0; j < FS_NU; j++) {
            const fs_real phase =
                (1.0 + 0.618 * j) * s->tree.node[i].stage / s->tree.horizon + 0.3 * j;
            s->now->point[i].v[j] += size * (4.0 * fabs(phase - (int)phase - 0.5) - 1.0);
        }
    return fs_rollout(s, FS_OPEN_LOOP, INFINITY);
}

FS_INTERNAL int fs_start_cold(fs_nlp *s, fs_cold_start start, const fs_real *root) {
    const fs_target *target = &s->target[FS_NOMINAL];
    /* A target that cannot be reached by feedback is no guide. */
    if ((start == FS_AT_TARGET && !target->has_law) || (start == FS_STRAIGHT && !target->exists))
        return 0;
    fs_start_between(s, start == FS_AT_TARGET, start == FS_STRAIGHT, root);
    if (start < FS_SIMULATED)
        return 1;
    if (start == FS_SIMULATED    ? !fs_rollout(s, fs_try_simulations(s), INFINITY)
        : start == FS_STABILISED ? !fs_stabilised_rollout(s, 1.0)
                                 : !fs_swing(s, start == FS_SWINGING ? FS_SWING : -FS_SWING))
        return 0;
    fs_swap_iterates(s);
    fs_invalidate(s);
    return 1;
}

/* The merit of the simulation that one Newton step from a start leads to. */
static fs_real fs_promise(fs_nlp *s, fs_cold_start start, const fs_real *root) {
    if (!fs_start_cold(s, start, root) || !fs_stabilised_rollout(s, 1.0))
        return INFINITY;
    return fs_simulation_merit(s->trial);
}

/* The feasible solver may be stopped at once, so it is worth comparing two starts for it. */
FS_INTERNAL void fs_start_first(fs_nlp *s, const fs_real *root) {
    const int straight = s->settings.solver == FS_NAMED(SOLVER_FEASIBLE) &&
                         fs_promise(s, FS_STRAIGHT, root) < fs_promise(s, FS_AT_TARGET, root);
    if (!fs_start_cold(s, straight ? FS_STRAIGHT : FS_AT_TARGET, root))
        fs_start_cold(s, FS_AT_ROOT, root);
}
