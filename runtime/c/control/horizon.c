/* The horizon update: Algorithm 2 of Krishnamoorthy, Biegler and Jäschke (2020) for a chain, and
 * Algorithm 1 of Mdoe, Krishnamoorthy and Jäschke (2023) for a tree. */
#include "control.h"

#define FS_NEAR_MISS 0.01 /* noise takes a plan this far out of a tiny region, and does no harm */

FS_INTERNAL const fs_entry *fs_bank_entry(const fs_solver *s, int horizon) {
    int k = 0;
    while (k < FS_HORIZONS - 1 && fs_entries(s)[k].horizon < horizon)
        k++;
    return &fs_entries(s)[k];
}

/* A region may be narrower than a float's rounding, which then stands in for it. */
static int fs_in_region(const fs_target *target, const fs_real *x) {
    return target->has_region &&
           (fs_region_form(target, x) <= FS_REGION_EDGE ||
            (FS_SINGLE && fs_distance(FS_NX, x, target->v + FS_NU) <= FS_RESOLUTION));
}

/* A node from which the tree still branches must lie in the region of every leaf below it. */
static int fs_inside(const fs_solver *s, int i, const fs_real *x) {
    const int branches = fs_tree_children(&s->ocp.tree, i) > 1;
    for (int r = 0; r < FS_NR; r++)
        if ((branches || r == s->ocp.tree.node[i].realisation) &&
            !fs_in_region(&s->ocp.target[r], x))
            return 0;
    return 1;
}

FS_INTERNAL int fs_ends_in_region(const fs_solver *s) {
    const fs_iterate *it = s->work.trial;
    for (int i = s->ocp.tree.inner; i < s->ocp.tree.nodes; i++)
        if (!fs_inside(s, i, it->point[i].v + FS_NU))
            return 0;
    return 1;
}

FS_INTERNAL int fs_too_short(const fs_solver *s) {
    const fs_iterate *it = s->work.trial;
    if (s->ocp.tree.horizon == FS_MAX_HORIZON || (s->fixed_horizon && !FS_EXTEND))
        return 0;
    for (int i = s->ocp.tree.inner; i < s->ocp.tree.nodes; i++) {
        const fs_real *x = it->point[i].v + FS_NU;
        const fs_real *target = s->ocp.target[s->ocp.tree.node[i].realisation].v + FS_NU;
        if (!fs_inside(s, i, x) && (FS_EXTEND || fs_distance(FS_ND, x, target) > FS_NEAR_MISS))
            return 1;
    }
    return 0;
}

/* How far the plan's leaves are from their targets. */
static fs_real fs_leaf_distance(const fs_solver *s) {
    fs_real distance = 0.0, d[FS_NV] = {0.0};
    for (int i = s->ocp.tree.inner; i < s->ocp.tree.nodes; i++) {
        const fs_target *target = &s->ocp.target[s->ocp.tree.node[i].realisation];
        for (int j = FS_NU; j < FS_NV; j++)
            d[j] = s->work.trial->point[i].v[j] - target->v[j];
        distance = fs_max(distance, fs_active_norm(d));
    }
    return distance;
}

/* A final cost may draw the long plan far from the target at its end, which the first input hardly
 * feels. So the Newton step has to be short only up to half way there. */
FS_INTERNAL FS_APART int fs_short_plan_will_do(fs_solver *s) {
    fs_workspace *w = &s->work;
    const fs_entry *entry = fs_bank_entry(s, s->ocp.tree.horizon);
    const fs_real distance = fs_leaf_distance(s);
    s->shortened = entry->horizon;
    s->evidence.stationarity = fs_stationarity(w);
    s->evidence.violation = w->now->worst;
    s->evidence.input_error = s->trust.slope * distance;
    /* Even on its target, a plan that stops short of a final cost is checked once. */
    if (fs_is_trusted(&s->trust, distance) && (s->trust.radius > 0.0 || !FS_STANDS_IN))
        return 1;
    fs_start_warm(s, &fs_entries(s)[FS_HORIZONS - 1]);
    fs_begin_qps(w);
    fs_refresh(w, FS_CHECK_DRIFT);
    fs_estimate_input_error(w, (entry->horizon + FS_MAX_HORIZON) / 2, &s->evidence);
    fs_real error = s->evidence.input_error; /* an input on its bound shows none, so all count */
    for (int i = 1; i < entry->inner; i++)
        error = fs_max(error, fs_norm(FS_NU, w->qp.step[i].d));
    error = fs_max(error, FS_SLOPE_MEMORY * s->trust.slope * distance);
    fs_learn_trust(&s->trust, fs_max(distance, FS_UNMOVED), error);
    if (!(s->evidence.input_error <= FS_MOST_INPUT_ERROR) && !fs_budget_spent(w))
        return s->shortened = 0;
    fs_tree_select(&s->ocp.tree, entry);
    fs_recall_best(w);
    fs_offer_again(w);

    return 1;
}

/* Whether a stage of the prediction, the plan plus the QP's d, lies in the regions. */
static int fs_stage_inside(const fs_solver *s, int stage) {
    for (int i = s->ocp.tree.first[stage]; i < s->ocp.tree.first[stage + 1]; i++) {
        fs_real x[FS_NX];
        for (int j = 0; j < FS_NX; j++)
            x[j] = s->plan[i][FS_NU + j] + s->work.qp.step[i].d[FS_NU + j];
        if (!fs_inside(s, i, x))
            return 0;
    }
    return 1;
}

/* N_T of the prediction, but at least `known`; -1 if it ends outside. A chain counts the first
 * stage inside, and a tree the first stage from 1 on after which it stays inside. */
static int fs_arrival(const fs_solver *s, int known) {
    int stage = s->ocp.tree.horizon;
    /* A final cost may draw a plan out of the region again, long after it has settled there. */
    if (FS_STANDS_IN && stage == FS_MAX_HORIZON && !fs_stage_inside(s, stage) &&
        fs_stage_inside(s, stage / 4))
        stage /= 2;
    if (!fs_stage_inside(s, stage))
        return -1;
    if (s->ocp.tree.depth == 0) {
        for (stage = 0; !fs_stage_inside(s, stage);)
            stage++;
        return stage;
    }
    while (stage > 1 && stage > known && fs_stage_inside(s, stage - 1))
        stage--;
    return stage;
}

/* Puts into the QP's d how the plan changes if it starts from this state. Following the path moves
 * the iterate along, which is as good a start for the next sample. */
static int fs_predict_plan(fs_solver *s, const fs_real *root) {
    if (s->settings.horizon_update == FS_NAMED(UPDATE_SENSITIVITY)) {
        fs_real move[FS_NX];
        for (int j = 0; j < FS_NX; j++)
            move[j] = root[j] - s->plan[0][FS_NU + j];
        fs_riccati_propagate(&s->work.qp, move);
        return 1;
    }
    int steps;
    if (fs_follow_path(&s->work, root, s->converged, 0, &steps) != FS_PATH_ENDED)
        return 0;
    for (int i = 0; i < s->ocp.tree.nodes; i++)
        for (int j = 0; j < FS_NV; j++)
            s->work.qp.step[i].d[j] = s->work.trial->point[i].v[j] - s->plan[i][j];
    return 1;
}

FS_INTERNAL FS_COMPACT int fs_next_horizon(fs_solver *s) {
    int arrival = 0;
    if (s->fixed_horizon)
        return s->fixed_horizon;
    if (FS_TAIL) { /* a look for a better minimum needs the whole horizon */
        s->reason = FS_NAMED(REASON_DUE);
        const int due = s->multistart.has_others && s->multistart.wait == 1;
        return due ? FS_MAX_HORIZON : fs_entries(s)[0].horizon;
    }
    s->reason = FS_NAMED(REASON_OUTSIDE);
    for (int k = 0; k < s->ocp.tree.node[0].children; k++)
        if (!fs_predict_plan(s, s->plan[1 + k] + FS_NU) || (arrival = fs_arrival(s, arrival)) < 0)
            return FS_MAX_HORIZON;
    const int horizon = fs_bank_entry(s, arrival + fs_entries(s)[0].horizon)->horizon;
    if (horizon < FS_MAX_HORIZON)
        s->reason = FS_NAMED(REASON_REGION);
    return horizon;
}
