/* What the interior point does when it cannot get on.
 *
 * Restoration makes the hard rows elastic at a weight that dwarfs the cost. The cost then does the
 * work of Wächter and Biegler's proximity term, and if the violation vanishes, the result is a
 * solution. If it does not, the result is the plan that violates the rows least. Where the dynamics
 * are what blocks the step, a simulation under the Riccati gains restores them. */
#include "interior.h"

static void fs_weigh_hard_rows(fs_workspace *w, fs_real weight) {
    for (int row = FS_NU; row < FS_NROW; row++)
        w->qp.weight[row] = w->ocp->soft[row] > 0.0 ? w->ocp->soft[row] : weight;
}

FS_INTERNAL void fs_linearise(fs_workspace *w, fs_interior_state *ip) {
    fs_refresh(w, 0.0);
    fs_load_qp(w);
    fs_measure_barrier_problem(w, ip);
}

FS_INTERNAL FS_COMPACT void fs_restart(fs_workspace *w, fs_interior_state *ip, fs_real distance) {
    fs_weigh_hard_rows(w, ip->weight);
    for (int i = 0; i < w->ocp->tree.nodes; i++)
        memset(w->now->point[i].lambda, 0, sizeof w->now->point[i].lambda);
    fs_evaluate(w, w->now, 0, w->ocp->tree.nodes, FS_VALUE);
    fs_start_slacks(w, ip->barrier, distance);
    fs_linearise(w, ip);
    ip->entries = 0;
    ip->defect_share = 1.0;
    ip->damping = 0.0;
    ip->least_infeasibility = FS_LEAST_INFEASIBILITY * fs_max(1.0, ip->current.infeasibility);
    ip->most_infeasibility = FS_MOST_INFEASIBILITY * fs_max(1.0, ip->current.infeasibility);
    w->qp.last_shift = 0.0;
}

FS_INTERNAL FS_COMPACT int fs_restore(fs_workspace *w, fs_interior_state *ip) {
    const int restoring = fs_restoring(ip);
    const fs_real tolerance = w->settings->tolerance;
    fs_measure(w, w->now);
    ip->tiny_steps = 0;
    w->nonconvex = 1;
    if (w->now->defect <= tolerance && (restoring || w->now->worst <= tolerance)) {
        ip->damping =
            fs_max(FS_RECOVERY_DAMPING, FS_RECOVERY_GROWTH * fs_max(ip->damping, w->qp.shift));
        ip->entries = 0;
        return ip->damping < FS_RESTORING_MOST_DAMPING * (restoring ? ip->weight : 1.0);
    }
    if (restoring || w->now->worst <= tolerance) {
        if (ip->simulations++ == FS_SIMULATIONS || !fs_rollout(w, FS_ALONG_ITERATE, INFINITY))
            return 0;
        fs_swap_iterates(w);
        fs_keep_plan(w, w->now);
    }
    if (!restoring)
        ip->weight = FS_RESTORING_WEIGHT * ip->cost_size;
    const fs_real violation = fs_min(fs_max(w->now->worst, w->now->defect), 1.0);
    ip->barrier = fs_max(ip->barrier, violation * ip->weight / FS_RESTORING_WEIGHT);
    for (int i = 0; i < w->ocp->tree.inner; i++)
        for (int j = 0; j < FS_NU; j++) {
            const fs_real room =
                FS_RESTORING_BOUND_PUSH * fs_min(w->ocp->upper[j] - w->ocp->lower[j], 1.0);
            fs_real *u = &w->now->point[i].v[j];
            *u = fs_clamp(*u, w->ocp->lower[j] + room, w->ocp->upper[j] - room);
        }
    fs_restart(w, ip, 0.0);
    return 1;
}

/* The barrier accounts for a violation that costs no more than the complementary products. */
FS_INTERNAL int fs_violation_stays(fs_workspace *w, const fs_interior_state *ip) {
    if (!fs_restoring(ip) || ip->largest_hard_multiplier < FS_SATURATED_MULTIPLIER * ip->weight ||
        ip->size > FS_SETTLED_STEP || w->qp.shift > FS_SINGULAR * ip->weight)
        return 0;
    fs_measure(w, w->now);
    return w->now->worst > w->settings->tolerance &&
           ip->weight * w->now->violation > 2.0 * ip->pairs * ip->barrier;
}

FS_INTERNAL int fs_raise_weight(fs_workspace *w, fs_interior_state *ip) {
    if (ip->raised++)
        return 0;
    ip->weight *= FS_RESTORING_WEIGHT_GROWTH;
    ip->barrier *= FS_RESTORING_WEIGHT_GROWTH;
    fs_weigh_hard_rows(w, ip->weight);
    for (int i = 0; i < w->ocp->tree.nodes; i++) {
        fs_point *point = &w->now->point[i];
        for (int j = 0; j < FS_NX; j++)
            point->lambda[j] *= FS_RESTORING_WEIGHT_GROWTH;
        for (int row = 0; row < FS_NROW; row++) {
            if (w->ocp->soft[row] > 0.0)
                continue;
            point->mu[row] *= FS_RESTORING_WEIGHT_GROWTH;
            for (int upper = 0; upper < 2; upper++)
                w->qp.barrier[row][upper].smaller[i] *= FS_RESTORING_WEIGHT_GROWTH;
        }
    }
    fs_invalidate(w);
    fs_linearise(w, ip);
    ip->entries = 0;
    return 1;
}
