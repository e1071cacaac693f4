/* Holding the last input is a plan too, and a solution has to cost no more.
 *
 * This runs in every solve, and a simulation goes stage by stage, which costs as much as a warm
 * solve does. So it stops as soon as holding is known to lose. Where holding stays near the
 * solution, its states are predicted by the linearisation, and all stages are evaluated at once. */
#include "solve.h"

#define FS_INSIDE_MINIMUM 5e-3 /* no plan this near a local minimum is cheaper */
#define FS_SMALL_DEFECTS 0.1   /* of the distance, if the linearisation is to be believed */
#define FS_DEFECT_MARGIN 2.0   /* on the cost of those defects, by the solution's multipliers */

FS_INTERNAL void fs_restore_solution(fs_workspace *w, int nodes) {
    memcpy(w->trial->point, w->best.point, (size_t)nodes * sizeof(fs_point));
    for (int i = 0; FS_NC > 0 && i < nodes; i++) {
        fs_real moved[FS_NV];
        for (int j = 0; j < FS_NV; j++)
            moved[j] = w->best.point[i].v[j] - w->now->point[i].v[j];
        for (int k = 0; k < FS_NC; k++)
            w->trial->values[i].row[k] =
                w->now->values[i].row[k] + fs_dot(FS_NV, w->qp.node[i].C[k], moved);
    }
    w->trial->cost = w->best.cost;
}

/* Whether no plan can cost less than what its first stages have cost. */
static int fs_costs_only_grow(const fs_ocp *ocp) {
    int grow = FS_COST_NONNEGATIVE && !FS_STOPS_SHORT(ocp);
    for (int r = 0; grow && r < FS_NR; r++)
        grow = fs_norm(FS_NX, ocp->target[r].cost.gradient) <= FS_RESOLUTION;
    return grow;
}

static int fs_keeps_hard_rows(const fs_workspace *w, const fs_iterate *it, int i) {
    const fs_ocp *ocp = w->ocp;
    for (int row = FS_NU; row < FS_NROW; row++)
        if (!(fs_outside(fs_row_value(it, i, row), ocp->lower[row], ocp->upper[row]) <=
              w->settings->tolerance) &&
            ocp->soft[row] == 0.0 && fs_row_applies(ocp, i, row))
            return 0;
    return 1;
}

/* Returns how many nodes of `trial` it has changed. */
static int fs_simulate_holding(fs_workspace *w, int bounded) {
    const fs_tree *tree = &w->ocp->tree;
    fs_real cost = 0.0;
    for (int stage = 0; stage <= tree->horizon; stage++) {
        const int first = tree->first[stage], end = tree->first[stage + 1];
        if (bounded && !fs_is_cheaper(w, cost, w->best.cost))
            return first;
        memcpy(w->trial->point + first, w->best.point + first,
               (size_t)(end - first) * sizeof(fs_point));
        fs_simulate_stage(w, FS_HOLDING, stage);
        for (int i = first; i < end; i++) {
            if (!fs_keeps_hard_rows(w, w->trial, i))
                return end;
            cost += tree->node[i].probability * w->trial->values[i].cost;
        }
    }
    if (fs_is_cheaper(w, cost, w->best.cost)) { /* even without the soft rows' penalties */
        fs_measure(w, w->trial);
        fs_keep_plan(w, w->trial);
    }
    return tree->nodes;
}

/* Puts into the QP's d the linearised way from the solution to holding. Returns its size. */
static fs_real fs_predict_holding(fs_workspace *w) {
    const fs_ocp *ocp = w->ocp;
    fs_real distance = 0.0;
    for (int i = 0; i < ocp->tree.nodes && distance <= FS_LINEAR_REACH; i++) {
        const fs_real *before = w->qp.step[i ? ocp->tree.node[i].parent : 0].d;
        fs_real d[FS_NV] = {0.0};
        FS_UNROLL
        for (int j = 0; j < FS_NX; j++)
            d[FS_NU + j] = i > 0 ? fs_qp_edge(&w->qp.node[i], j, before) : 0.0;
        for (int j = 0; i < ocp->tree.inner && j < FS_NI; j++)
            d[j] =
                fs_clamp(ocp->last_input[j], ocp->lower[j], ocp->upper[j]) - w->best.point[i].v[j];
        memcpy(w->qp.step[i].d, d, sizeof d);
        distance = fs_max(distance, fs_active_norm(d));
    }
    return distance;
}

/* Whether the model at the predicted states shows that holding loses, whatever their defects do. */
static int fs_prediction_loses(fs_workspace *w, fs_real distance) {
    const fs_tree *tree = &w->ocp->tree;
    const fs_iterate *it = w->trial;
    fs_real doubt = 0.0, defects = 0.0;
    fs_copy_points(w, w->trial->point, w->best.point);
    for (int i = 0; i < tree->nodes; i++)
        fs_add(FS_NV, 1.0, w->qp.step[i].d, w->trial->point[i].v);
    fs_evaluate(w, w->trial, 0, tree->nodes, FS_VALUE);
    fs_measure(w, w->trial);
    fs_real cost = it->cost;
    for (int i = 1; i < tree->nodes; i++) {
        fs_real price = 0.0;
        for (int j = 0; j < FS_NX; j++)
            price += it->point[i].lambda[j] * (it->values[i].next[j] - it->point[i].v[FS_NU + j]);
        cost += tree->node[i].probability * price;
        doubt += tree->node[i].probability * fabs(price);
        defects += tree->node[i].probability * it->values[i].defect;
    }
    return it->defect <= FS_SMALL_DEFECTS * distance &&
           (it->worst > FS_DEFECT_MARGIN * defects + w->settings->tolerance ||
            (isfinite(cost) && !fs_is_cheaper(w, cost - FS_DEFECT_MARGIN * doubt, w->best.cost)));
}

/* Returns how many nodes of `trial` it has changed. */
static FS_COMPACT int fs_try_holding(fs_workspace *w) {
    if (fs_costs_only_grow(w->ocp))
        return fs_simulate_holding(w, 1);
    const fs_real distance = fs_predict_holding(w);
    if (distance <= FS_INSIDE_MINIMUM)
        return 0;
    if (!(distance <= FS_LINEAR_REACH))
        return fs_simulate_holding(w, 0);
    if (!fs_prediction_loses(w, distance))
        fs_simulate_holding(w, 0);
    return w->ocp->tree.nodes;
}

FS_INTERNAL int fs_beats_holding(fs_workspace *w) {
    if (w->best.kind == FS_SOLUTION && !w->best.met_holding) {
        w->best.met_holding = 1;
        fs_restore_solution(w, fs_try_holding(w));
    }
    return w->best.kind == FS_SOLUTION;
}
