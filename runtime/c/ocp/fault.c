/* Locates the cause of a failed solve, for the result. */
#include "workspace.h"

FS_INTERNAL int fs_note_fault(fs_workspace *w, int fault, int node, int stage, int index,
                              fs_real amount) {
    w->result.fault = fault;
    w->result.fault_node = node;
    w->result.fault_stage = stage;
    w->result.fault_index = index;
    w->result.fault_amount = amount;
    return 1;
}

static int fs_first_nan(int n, const fs_real *values, int stride) {
    for (int j = 0; j < n; j++)
        if (!fs_all_finite(stride, values + j * stride))
            return j;
    return -1;
}

/* Within a sample, NaN spreads from one equation to the states that depend on it. This finds the
 * equation at the first stage of the integrator that has any, or else returns `spread`. */
static int fs_first_nan_rate(fs_workspace *w, int child, int spread) {
    const fs_node *node = &w->ocp->tree.node[child];
    fs_integrator *in = &w->model.integrator;
    for (int l = 0; l < FS_LANES; l++)
        fs_gather(w, l, w->now->point[node->parent].v, node->stage - 1, node->realisation);
    fs_integrate(in, 1.0, FS_VALUE);
    for (int k = -1; k < fs_substeps(in) * FS_STAGES; k++) {
        const fs_lane *y = k < 0 ? in->v + FS_NU : in->stage[k / FS_STAGES][k % FS_STAGES].y;
        fs_lane rate[FS_NF], *kept = in->stage[0][0].kept;
        for (int j = 0; j < FS_NY; j++)
            if (!isfinite(FS_LANE(y[j], 0)))
                return spread;
        fs_model_rate(y, in->held, rate, kept);
        fs_model_jacobian(y, in->held, kept, in->slope);
        for (int j = 0; j < FS_NY; j++) {
            fs_real sum = FS_LANE(rate[j], 0);
            for (int m = fs_slope_start[j]; m < fs_slope_start[j + 1]; m++)
                sum += FS_LANE(in->slope[m], 0);
            if (!isfinite(sum))
                return j;
        }
    }
    return spread;
}

FS_INTERNAL FS_COMPACT int fs_find_nan(fs_workspace *w) {
    for (int i = 0; i < w->ocp->tree.nodes; i++) {
        const fs_values *values = &w->now->values[i];
        const fs_qp_node *node = &w->qp.node[i];
        const int stage = w->ocp->tree.node[i].stage;
        int j;
        for (int k = 0; k < fs_tree_children(&w->ocp->tree, i); k++) {
            const int child = w->ocp->tree.node[i].first_child + k;
            if ((j = fs_first_nan(FS_NX, w->now->values[child].next, 1)) >= 0 ||
                (j = fs_first_nan(FS_NY, w->qp.node[child].J[0], FS_NS)) >= 0)
                return fs_note_fault(w, FS_NAMED(FAULT_DYNAMICS), child, stage,
                                     fs_first_nan_rate(w, child, j), NAN);
        }
        if ((j = fs_first_nan(FS_NG + FS_BETWEEN, values->row, 1)) >= 0 ||
            (j = fs_first_nan(FS_NG + FS_BETWEEN, node->C[0], FS_NV)) >= 0)
            return fs_note_fault(w, FS_NAMED(FAULT_CONSTRAINT), i, stage,
                                 fs_declared_row(FS_NB + j), NAN);
        if (!isfinite(values->cost) || !fs_all_finite(FS_NV, values->gradient))
            return fs_note_fault(w, FS_NAMED(FAULT_COST), i, stage, 0, NAN);
        if (!fs_all_finite(sizeof node->H / sizeof(fs_real), (const fs_real *)node->H))
            return fs_note_fault(w, FS_NAMED(FAULT_HESSIAN), i, stage, 0, NAN);
    }
    return 0;
}

/* The hard rows' multipliers give a weighted sum of their violations. If no input can bring that
 * sum much nearer zero, to first order, then no plan nearby keeps the rows. Uses the QP's d. */
FS_INTERNAL int fs_rows_out_of_reach(fs_workspace *w) {
    fs_real sum = 0.0, gain = 0.0;
    for (int i = w->ocp->tree.nodes - 1; i >= 0; i--) {
        const fs_qp_node *node = &w->qp.node[i];
        const fs_real probability = w->ocp->tree.node[i].probability;
        fs_real *slope = w->qp.step[i].d, mu[FS_NROW];
        for (int row = 0; row < FS_NROW; row++) {
            mu[row] = row < FS_NU || w->ocp->soft[row] > 0.0 ? 0.0 : w->now->point[i].mu[row];
            const fs_real room = mu[row] > 0.0 ? node->upper[row] : node->lower[row];
            mu[row] = isfinite(room) ? mu[row] : 0.0;
            sum -= mu[row] == 0.0 ? 0.0 : probability * mu[row] * room;
        }
        memset(slope, 0, sizeof w->qp.step[i].d);
        fs_qp_add_rows(node, 1.0, mu, slope);
        for (int k = 0; k < fs_tree_children(&w->ocp->tree, i); k++) {
            const int child = w->ocp->tree.node[i].first_child + k;
            for (int j = 0; j < FS_NX; j++) {
                const fs_real along =
                    w->ocp->tree.node[child].share * w->qp.step[child].d[FS_NU + j];
                sum += probability * along * w->qp.node[child].b[j];
                for (int m = 0; m < FS_NS; m++)
                    slope[m] += along * fs_qp_slope(&w->qp.node[child], j, m);
            }
        }
        for (int j = 0; i < w->ocp->tree.inner && j < FS_NU; j++) {
            const fs_real room = slope[j] > 0.0 ? -node->lower[j] : node->upper[j];
            gain += probability * fabs(slope[j]) * fs_min(room, FS_DISTANT);
        }
    }
    return gain < 0.5 * sum;
}

FS_INTERNAL void fs_find_violation(fs_workspace *w) {
    fs_real worst = 0.0;
    for (int i = 0; i < w->ocp->tree.nodes; i++)
        for (int row = 0; row < FS_NROW; row++) {
            const fs_real value = fs_row_value(w->now, i, row);
            const fs_real outside = fs_max(value - w->ocp->upper[row], w->ocp->lower[row] - value);
            if (w->ocp->soft[row] > 0.0 || !fs_row_applies(w->ocp, i, row) || !(outside > worst))
                continue;
            const fs_real unit =
                row < FS_LIMITS + FS_BETWEEN ? fs_row_scale[row] : 1.0 / w->ocp->region_scale;
            worst = outside;
            fs_note_fault(w, FS_NAMED(FAULT_VIOLATION), i, w->ocp->tree.node[i].stage,
                          fs_declared_row(row),
                          (value > w->ocp->upper[row] ? unit : -unit) * outside);
        }
}
