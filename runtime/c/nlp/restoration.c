/* What the interior point does when it cannot get on.
 *
 * Restoration makes the hard rows elastic at a weight that dwarfs the cost. The cost then does the
 * work of Wächter and Biegler's proximity term, and if the violation vanishes, the result is a
 * solution. If it does not, the result is the plan that violates the rows least. Where the dynamics
 * are what blocks the step, a simulation under the Riccati gains restores them. */
#include "interior.h"

#define FS_HEAVIER 1e3 /* the weight's one rise, before the rows count as infeasible */
#define FS_SIMULATIONS 4
#define FS_WIDEST_STRAY 1e2 /* the infeasibility that the filter allows, over the first */
#define FS_SETTLED_STEP 0.1

static void fs_weigh_hard_rows(fs_nlp *s, fs_real weight) {
    for (int row = FS_NU; row < FS_NROW; row++)
        s->qp.weight[row] = s->soft[row] > 0.0 ? s->soft[row] : weight;
}

FS_INTERNAL void fs_linearise(fs_nlp *s, fs_interior_state *ip) {
    fs_refresh(s, 0.0);
    fs_load_qp(s);
    fs_survey(s, ip);
}

FS_INTERNAL void fs_restart(fs_nlp *s, fs_interior_state *ip, fs_real distance) {
    fs_weigh_hard_rows(s, ip->weight);
    for (int i = 0; i < s->tree.nodes; i++)
        memset(s->now->point[i].lambda, 0, sizeof s->now->point[i].lambda);
    fs_evaluate(s, s->now, 0, s->tree.nodes, FS_VALUE);
    fs_start_slacks(s, ip->barrier, distance);
    fs_linearise(s, ip);
    ip->entries = 0;
    ip->closure = 1.0;
    ip->damping = 0.0;
    ip->least_infeasibility = 1e-4 * fs_max(1.0, ip->standing.infeasibility);
    ip->most_infeasibility = FS_WIDEST_STRAY * fs_max(1.0, ip->standing.infeasibility);
    s->qp.last_shift = 0.0;
}

FS_INTERNAL int fs_restore(fs_nlp *s, fs_interior_state *ip) {
    const int restoring = fs_restoring(ip);
    const fs_real tolerance = s->settings.tolerance;
    fs_measure(s, s->now);
    ip->blocked = 0;
    s->winding = 1;
    if (s->now->defect <= tolerance && (restoring || s->now->worst <= tolerance)) {
        ip->damping = fs_max(1e-4, 100.0 * fs_max(ip->damping, s->qp.shift));
        ip->entries = 0;
        return ip->damping < 1e4 * (restoring ? ip->weight : 1.0);
    }
    if (restoring || s->now->worst <= tolerance) {
        if (ip->simulations++ == FS_SIMULATIONS || !fs_rollout(s, FS_ALONG_ITERATE, INFINITY))
            return 0;
        fs_swap_iterates(s);
        fs_keep_plan(s, s->now);
    }
    if (!restoring)
        ip->weight = FS_RESTORING_WEIGHT * ip->cost_size;
    const fs_real violation = fs_min(fs_max(s->now->worst, s->now->defect), 1.0);
    ip->barrier = fs_max(ip->barrier, violation * ip->weight / FS_RESTORING_WEIGHT);
    for (int i = 0; i < s->tree.inner; i++)
        for (int j = 0; j < FS_NU; j++) {
            const fs_real room = 0.1 * FS_INSIDE * fs_min(s->upper[j] - s->lower[j], 1.0);
            fs_real *u = &s->now->point[i].v[j];
            *u = fs_clamp(*u, s->lower[j] + room, s->upper[j] - room);
        }
    fs_restart(s, ip, 0.0);
    return 1;
}

/* The barrier accounts for a violation that costs no more than the complementary products. */
FS_INTERNAL int fs_violation_stays(fs_nlp *s, const fs_interior_state *ip) {
    if (!fs_restoring(ip) || ip->heaviest < 0.9 * ip->weight || ip->size > FS_SETTLED_STEP ||
        s->qp.shift > FS_SINGULAR * ip->weight)
        return 0;
    fs_measure(s, s->now);
    return s->now->worst > s->settings.tolerance &&
           ip->weight * s->now->violation > 2.0 * ip->pairs * ip->barrier;
}

FS_INTERNAL int fs_raise_weight(fs_nlp *s, fs_interior_state *ip) {
    if (ip->raised++)
        return 0;
    ip->weight *= FS_HEAVIER;
    ip->barrier *= FS_HEAVIER;
    fs_weigh_hard_rows(s, ip->weight);
    for (int i = 0; i < s->tree.nodes; i++) {
        fs_point *point = &s->now->point[i];
        for (int j = 0; j < FS_NX; j++)
            point->lambda[j] *= FS_HEAVIER;
        for (int row = 0; row < FS_NROW; row++) {
            if (s->soft[row] > 0.0)
                continue;
            point->mu[row] *= FS_HEAVIER;
            for (int upper = 0; upper < 2; upper++)
                s->qp.barrier[row][upper].smaller[i] *= FS_HEAVIER;
        }
    }
    fs_invalidate(s);
    fs_linearise(s, ip);
    ip->entries = 0;
    return 1;
}
