/* What the verifier reads off a plan: its residuals, and each limit's margin and price. */
#include "solve.h"

/* In a sound scale, a unit of an input moves something by more than this, and a unit of anything
 * moves a state by less than its inverse. */
#define FS_LEAST_EFFECT 1e-3
/* The last barrier leaves no trace of a multiplier at a greater slack. */
#define FS_NEARLY_ACTIVE 1e-3

/* A node's residuals count relative to this. */
FS_INLINE fs_real fs_multiplier_size(const fs_workspace *w, int i) {
    return fs_max(1.0, fs_norm(FS_NX, w->now->point[i > 0 ? i : 1].lambda));
}

/* The most that a unit of another variable moves a state on the edge that leads to a node. */
static fs_real fs_effect_on_state(const fs_workspace *w, int i, int state) {
    fs_real effect = 0.0;
    for (int j = 0; j < FS_NS; j++)
        effect = fs_max(effect, j == FS_NU + state ? 0.0 : fabs(w->qp.node[i].J[state][j]));
    return effect;
}

/* The most that a unit of an input does at a node: to a state, to a row, or to the cost's slope. */
static fs_real fs_input_effect(const fs_workspace *w, int i, int j) {
    const fs_qp_node *node = &w->qp.node[i], *edge = &w->qp.node[w->ocp->tree.node[i].first_child];
    fs_real effect = sqrt(fabs(FS_ROW(node->H, j)[j]));
    for (int k = 0; k < FS_NY; k++)
        effect = fs_max(effect, fabs(edge->J[k][j]));
    for (int k = 0; k < FS_NC; k++)
        effect = fs_max(effect, fabs(node->C[k][j]));
    return effect;
}

/* By how much a variable's scale is too small, or 1. A residual is small in a tiny scale however
 * wrong the plan is, so it is measured over the move that the variable needs to have an effect. */
static fs_real fs_scale_shortfall(const fs_workspace *w, int j) {
    const fs_ocp *ocp = w->ocp;
    fs_real effect = FS_TINY;
    if (j >= FS_NU) /* one end of a plan may lie where a slope is infinite */
        return fs_max(1.0,
                      FS_LEAST_EFFECT * fs_min(fs_effect_on_state(w, 1, j - FS_NU),
                                               fs_effect_on_state(w, ocp->tree.inner, j - FS_NU)));
    for (int i = 0; i < ocp->tree.inner && effect < FS_LEAST_EFFECT; i++)
        effect = fs_max(effect, fs_input_effect(w, i, j));
    return fs_max(1.0, FS_LEAST_EFFECT * fs_min(1.0 / effect, ocp->upper[j] - ocp->lower[j]));
}

/* How far a row's multiplier and its distance from the limit are from being complementary. */
static fs_real fs_complementarity(const fs_workspace *w, int i, int row) {
    const fs_real mu = w->now->point[i].mu[row], value = fs_row_value(w->now, i, row);
    const fs_real lower = w->ocp->lower[row], upper = w->ocp->upper[row];
    const fs_real outside = fs_outside(value, lower, upper);
    const fs_real slack = mu == 0.0 ? 0.0 : fs_max(mu > 0.0 ? upper - value : value - lower, 0.0);
    const fs_real product = fs_min(fabs(mu), 1.0) * slack;
    if (w->ocp->soft[row] == 0.0)
        return product;
    const fs_real rest = fs_weight(&w->qp, i, row) + FS_BEND(&w->qp, i, row) * outside - fabs(mu);
    return fs_max(product, fs_max(-rest, fs_min(rest, 1.0) * outside));
}

/* The interior point drops the traces of multipliers on limits that are nearly active. This finds
 * them again by coordinate descent, and takes them out of a node's residual. Returns the largest
 * product of such a multiplier and its slack. */
static FS_COMPACT fs_real fs_recover_multipliers(const fs_workspace *w, int i, fs_real *residual) {
    fs_real largest = 0.0;
    for (int row = 0; row < FS_NROW; row++) {
        if (w->now->point[i].mu[row] != 0.0 || !fs_row_applies(w->ocp, i, row))
            continue;
        fs_real slope[FS_NV];
        fs_qp_row_slope(&w->qp.node[i], row, slope);
        const fs_real mu = -fs_dot(FS_NV, slope, residual) / fs_dot(FS_NV, slope, slope);
        const fs_real value = fs_row_value(w->now, i, row);
        const fs_real slack = fabs(value - (mu > 0.0 ? w->ocp->upper[row] : w->ocp->lower[row]));
        if (fabs(mu) <= slack && slack <= FS_NEARLY_ACTIVE &&
            fabs(mu) * slack <= w->settings->tolerance) {
            fs_add(FS_NV, mu, slope, residual);
            largest = fs_max(largest, fabs(mu) * slack);
        }
    }
    return largest;
}

/* The KKT residual as an interior point states it. The SQP's own is stricter where a row is only
 * weakly active, and caps the multipliers, of which redundant rows may have huge ones. */
static fs_real fs_kkt_residual(const fs_workspace *w) {
    fs_real largest = fs_max(w->now->worst, w->now->defect), residual[FS_NV];
    for (int i = 0; i < w->ocp->tree.nodes; i++) {
        fs_node_residual(w, w->now, i, residual);
        if (fs_norm(FS_NV, residual) > w->settings->tolerance)
            largest = fs_max(largest, fs_recover_multipliers(w, i, residual));
        largest = fs_max(largest, fs_norm(FS_NV, residual) / fs_multiplier_size(w, i));
        for (int row = 0; row < FS_NROW; row++)
            if (fs_row_applies(w->ocp, i, row))
                largest = fs_max(largest, fs_complementarity(w, i, row));
    }
    return largest;
}

FS_INTERNAL FS_COMPACT fs_real fs_stationarity(const fs_workspace *w) {
    fs_real largest = w->now->error <= w->settings->tolerance ? w->now->error : fs_kkt_residual(w);
    for (int j = 0; j < FS_NU + FS_NY; j++) {
        const fs_real shortfall = fs_scale_shortfall(w, j);
        for (int i = 0; shortfall > 1.0 && i < w->ocp->tree.nodes; i++) {
            fs_real residual[FS_NV];

            fs_node_residual(w, w->now, i, residual);
            largest = fs_max(largest, shortfall * fabs(residual[j]) / fs_multiplier_size(w, i));
        }
    }
    return largest;
}

FS_INTERNAL FS_COMPACT void fs_report_limits(fs_workspace *w) {
    const fs_ocp *ocp = w->ocp;
    fs_real *margin = w->result.margin, *price = w->result.price;
    for (int row = 0; row < FS_LIMITS + FS_BETWEEN; row++) {
        const int own = fs_declared_row(row);
        fs_real least = INFINITY, most = -INFINITY, sum = 0.0;
        for (int i = 0; i < ocp->tree.nodes; i++)
            if (fs_row_applies(ocp, i, row)) {
                const fs_real value = fs_row_value(w->trial, i, row);
                least = value < least ? value : least;
                most = value > most ? value : most;
                sum += ocp->tree.node[i].probability * fabs(w->trial->point[i].mu[row]);
            }
        const fs_real room = fs_row_scale[row] * fs_min(least - fs_user_limit(ocp, own, 0),
                                                        fs_user_limit(ocp, own, 1) - most);
        const fs_real worth = sum * FS_COST_SCALE / fs_row_scale[row];
        margin[own] = own == row ? room : fs_min(room, margin[own]);
        price[own] = own == row ? worth : worth + price[own];
    }
    /* A constraint with an uncertain parameter has a row for each branch. The first tells of all.
     */
    for (int row = FS_LIMITS - 1; FS_NR > 1 && row > 0; row--)
        if (fs_row_realisation[row] > 0) {
            margin[row - 1] = fs_min(margin[row - 1], margin[row]);
            price[row - 1] += price[row];
        }
}
