/* A shortened sample: FS_SEAM stages are solved, and end on the cost-to-go in the tail's factors.
 *
 * The tail, moved by its own gains to start where they end, is their continuation. Before and after
 * this, the workspace holds the whole problem, so nothing else needs to know of it. */
#include "control.h"

#define FS_FAR_OFF 0.5 /* a continuation that moves the tail further is no start for a solve */
/* In each sample without a check, since the matrices are growing old. */
#define FS_TRUST_DECAY 0.9
/* Where no later input can make up for an error in the first, a limit tolerates only this one. */
#define FS_STIFF_INPUT_ERROR FS_EITHER(1e-6, 1e-4)
#define FS_STIFFEST 1e7 /* the most curvature of a cost-to-go; more would show as rounding */

FS_INLINE int fs_is_held(int side) {
    return side == FS_AT_LOWER || side == FS_AT_UPPER;
}

FS_INLINE fs_real fs_stiffest(const fs_workspace *w) {
    return fs_min(FS_EITHER(1e14, 1e6) * w->settings->tolerance, FS_STIFFEST);
}

/* ---- The cost-to-go ---- */

/* A node's share of the tail's optimal cost, by the QP. The seam's own rows on the state stay with
 * the short plan. */
static fs_real fs_node_value(const fs_workspace *w, int i, int on_seam) {
    const fs_qp_node *node = &w->qp.node[i];
    fs_real value = w->now->values[i].cost;
    for (int j = 0; i < w->ocp->tree.inner && j < FS_NU; j++) /* what its own step will gain */
        value -= w->qp.factor[i].r[j] * w->qp.factor[i].r[j] * w->qp.factor[i].inverse[j] / 2.0;
    for (int j = 0; !on_seam && j < FS_NX; j++) { /* and what its defect costs */
        fs_real slope = w->now->point[i].lambda[j] + w->qp.factor[i].r[FS_NU + j];
        for (int m = 0; m < FS_NX; m++)
            slope += FS_AT(w->qp.factor[i].M, FS_NU + j, FS_NU + m) * node->b[m] / 2.0;
        value += slope * node->b[j];
    }
    for (int row = 0; row < FS_NROW; row++) {
        const int side = w->qp.step[i].side[row];
        const fs_real gap = side > 0 ? node->upper[row] : node->lower[row];
        if (side != FS_FREE && (!on_seam || fs_row_on_input[row]))
            value +=
                fs_is_held(side)
                    ? (w->qp.factor[i].stiffness[row] * gap / 2.0 - w->qp.step[i].mu[row]) * gap
                    : fs_price(&w->qp, i, row, -side / 2 * gap);
    }
    return value;
}

/* Takes the tail's residuals back through its factors, unless those hold them still. Returns 0 if
 * they give no cost-to-go. */
static int fs_sweep_tail(fs_workspace *w, fs_tail *tail) {
    const fs_tree *tree = &w->ocp->tree;
    const int first = tree->first[FS_SEAM];
    int current = w->swept && !w->outdated;
    for (int i = first; i < tree->nodes; i++)
        current &= w->drift[i] <= FS_CHECK_DRIFT;
    if (current)
        return 1;
    fs_begin_qps(w);
    w->for_tail = 1;
    fs_refresh(w, FS_CHECK_DRIFT);
    w->for_tail = 0;
    fs_load_qp(w);
    fs_active_set_hold(&w->qp);
    if (!fs_riccati_factor(&w->qp, 0.0) && !fs_riccati_factor(&w->qp, FS_SINGULAR))
        return 0;
    fs_riccati_sweep_back(&w->qp, first);
    tail->value = 0.0;
    for (int i = first; i < tree->nodes; i++)
        tail->value +=
            tree->node[i].probability * fs_node_value(w, i, i < tree->first[FS_SEAM + 1]);
    return isfinite(tail->value);
}

/* A leaf keeps its own rows on the state, so their penalties are taken out of its cost-to-go. */
static void fs_release_own_rows(const fs_workspace *w, int i, fs_terminal_cost *cost) {
    const fs_factor *factor = &w->qp.factor[i];
    for (int row = FS_NU; row < FS_NROW; row++) {
        if (w->qp.step[i].side[row] == FS_FREE || fs_row_on_input[row])
            continue;
        fs_real slope[FS_NV];
        const fs_real *c = slope + FS_NU;
        fs_qp_row_slope(&w->qp.node[i], row, slope);
        fs_add(FS_NX, -factor->force[row], c, cost->gradient);
        for (int j = 0; j < FS_NX; j++)
            fs_add(FS_NX, -factor->stiffness[row] / 2.0 * c[j], c, cost->P[j]);
    }
}

/* A held row that the tail's inputs cannot hold leaves its whole stiffness in the cost-to-go. This
 * puts a spring in series with each state, which caps the curvature and changes little else. */
static void fs_soften(fs_terminal_cost *cost, const fs_real *lambda, fs_real spring) {
    for (int j = 0; j < FS_NX; j++) {
        fs_real column[FS_NX];
        memcpy(column, cost->P[j], sizeof column);
        const fs_real inverse = 1.0 / (column[j] + spring / 2.0);
        fs_add(FS_NX, (lambda[j] - cost->gradient[j]) * inverse, column, cost->gradient);
        for (int k = 0; k < FS_NX; k++)
            fs_add(FS_NX, -column[k] * inverse, column, cost->P[k]);
    }
}

/* Gives the seam's nodes the cost-to-go in their factors. Returns whether it is stiff. */
static FS_APART int fs_pose_cost_to_go(fs_solver *s) {
    const fs_workspace *w = &s->work;
    int stiff = 0;
    for (int k = 0; k < fs_tree_width(&s->ocp.tree, FS_SEAM); k++) {
        const int i = s->ocp.tree.first[FS_SEAM] + k;
        const fs_point *point = &w->now->point[i];
        fs_cost_to_go *rest = &s->ocp.cost_to_go[k];
        fs_real steepest = 0.0;
        rest->value = s->tail.value;
        for (int j = 0; j < FS_NX; j++) {
            rest->x[j] = point->v[FS_NU + j];
            rest->cost.gradient[j] = point->lambda[j] + w->qp.factor[i].r[FS_NU + j];
            for (int m = 0; m < FS_NX; m++)
                rest->cost.P[j][m] = FS_AT(w->qp.factor[i].M, FS_NU + j, FS_NU + m) / 2.0;
        }
        fs_release_own_rows(w, i, &rest->cost);
        for (int j = 0; j < FS_NX; j++)
            steepest = fs_max(steepest, 2.0 * rest->cost.P[j][j]);
        if (steepest > fs_stiffest(w))
            fs_soften(&rest->cost, point->lambda, fs_stiffest(w));
        stiff |= steepest > fs_stiffest(w);
    }
    return stiff;
}

/* ---- From the whole problem to the short one, and back ---- */

static void fs_copy_nodes(fs_iterate *to, const fs_iterate *from, int first, int end) {
    memcpy(to->point + first, from->point + first, (size_t)(end - first) * sizeof(fs_point));
    memcpy(to->values + first, from->values + first, (size_t)(end - first) * sizeof(fs_values));
}

static void fs_cut_tail(fs_solver *s) {
    fs_workspace *w = &s->work;
    fs_copy_nodes(&s->tail.whole, w->now, 0, s->ocp.tree.nodes);
    fs_tree_select(&s->ocp.tree, fs_entries(s));
    s->ocp.on_tail = 1;
    for (int i = s->ocp.tree.inner; i < s->ocp.tree.nodes; i++) {
        fs_seam_node *seam = &s->tail.seam[i - s->ocp.tree.inner];
        seam->node = w->qp.node[i];
        seam->factor = w->qp.factor[i];
        seam->step = w->qp.step[i];
        seam->drift = w->drift[i];
        w->drift[i] = INFINITY;
        if (w->swept) /* the last sample ended on the same cost-to-go */
            w->now->point[i] = seam->leaf;
    }
}

/* Puts the tail back behind the short iterate, as it was. The leaves' multipliers stay in `trial`,
 * and the move from the seam to the leaves is left in its QP steps. */
static void fs_join_tail(fs_solver *s) {
    fs_workspace *w = &s->work;
    const int first = s->ocp.tree.inner, end = s->ocp.tree.nodes;
    for (int i = first; i < end; i++) {
        fs_seam_node *seam = &s->tail.seam[i - first];

        w->qp.node[i] = seam->node;
        w->qp.factor[i] = seam->factor;
        w->qp.step[i] = seam->step;
        w->drift[i] = seam->drift;
        w->drift[s->ocp.tree.node[i].parent] = INFINITY; /* it was evaluated for the leaf */
        seam->leaf = w->trial->point[i];
        for (int j = FS_NU; j < FS_NV; j++)
            w->qp.step[i].d[j] = w->trial->point[i].v[j] - s->tail.whole.point[i].v[j];
    }
    s->ocp.on_tail = 0;
    fs_tree_select(&s->ocp.tree, &fs_entries(s)[FS_HORIZONS - 1]);
    fs_copy_nodes(w->now, &s->tail.whole, first, s->ocp.tree.nodes);
}

/* ---- The continuation ---- */

/* Gives a node of `trial` the rows' values and multipliers after the step, and its inputs within
 * their bounds. Returns whether a row would change sides. */
FS_INLINE int fs_continue_rows(fs_workspace *w, int i) {
    const fs_qp_node *node = &w->qp.node[i];
    const fs_qp_step *step = &w->qp.step[i];
    const fs_factor *factor = &w->qp.factor[i];
    const fs_real slack = w->settings->tolerance;
    int switches = 0;
    FS_UNROLL
    for (int row = 0; row < FS_NROW; row++) {
        const int side = step->side[row];
        const fs_real value = fs_qp_row(node, row, step->d);
        const int outside = (value > node->upper[row] + slack) - (value < node->lower[row] - slack);
        fs_real mu = 0.0;
        if (side != FS_FREE) {
            const fs_real weight = fs_weight(&w->qp, i, row), sign = side > 0 ? 1.0 : -1.0;
            const int equality = w->ocp->lower[row] == w->ocp->upper[row];
            const fs_real pull = factor->force[row] + factor->stiffness[row] * value;
            mu = !fs_is_held(side) ? pull
                                   : sign * fs_clamp(sign * pull, equality ? -weight : 0.0, weight);
            switches |= fabs(mu - pull) > slack;
        }
        switches |= outside != side / 2;
        w->trial->point[i].mu[row] = mu;
        if (row >= FS_NB)
            w->trial->values[i].row[row - FS_NB] = w->now->values[i].row[row - FS_NB] + value;
    }
    return switches;
}

/* Completes the short plan in `trial` with its continuation. Returns how far that moves the tail,
 * and tells whether a row would change sides. */
static FS_APART fs_real fs_continue(fs_workspace *w, int *switches) {
    const fs_tree *tree = &w->ocp->tree;
    fs_real distance = 0.0;
    *switches = 0;
    for (int i = tree->first[FS_SEAM]; i < tree->nodes; i++) {
        const int on_seam = i < tree->first[FS_SEAM + 1];
        const fs_point *from = &w->now->point[i];
        fs_point *to = &w->trial->point[i];
        fs_qp_step *step = &w->qp.step[i];
        fs_real own[FS_NROW];
        if (on_seam) {
            memcpy(own, to->mu, sizeof own);
            fs_substitute(&w->qp.factor[i], 1.0, step->d);
        } else {
            fs_riccati_forward(&w->qp, i);
            for (int j = 0; j < FS_NX; j++)
                to->lambda[j] = from->lambda[j] + step->lambda[j];
        }
        fs_step_variables(w, from->v, step, 1.0, to->v);
        *switches |= fs_continue_rows(w, i);
        for (int row = 0; on_seam && row < FS_NROW; row++)
            to->mu[row] = fs_row_on_input[row] ? to->mu[row] : own[row];
        distance = fs_max(distance, fs_active_norm(step->d));
    }
    return distance;
}

/* Makes the continued plan the iterate, and takes the whole problem's Newton step from there. */
static void fs_check_continuation(fs_solver *s, fs_real distance) {
    fs_workspace *w = &s->work;
    fs_add_drift(w);
    w->for_tail = 1;
    fs_evaluate_ahead(w, FS_CHECK_DRIFT);
    w->for_tail = 0;
    fs_swap_iterates(w);
    fs_begin_qps(w);
    fs_estimate_input_error(w, FS_MAX_HORIZON, &s->evidence);
    fs_learn_trust(&s->trust, distance, s->evidence.step);
}

/* Whether the checked plan will do. The rest of it takes the Newton step, which keeps the rows. */
static int fs_accept_checked(fs_solver *s) {
    fs_workspace *w = &s->work;
    const int first = s->ocp.tree.first[FS_SEAM];
    if (!(s->evidence.input_error <= FS_MOST_INPUT_ERROR) ||
        (s->evidence.input_error > FS_STIFF_INPUT_ERROR && fs_pose_cost_to_go(s)) ||
        fs_check_integrator(w, 0) != FS_ACCURATE)
        return 0;
    fs_step_to_plan(w, 1.0);
    fs_adopt_multipliers(w, first);
    fs_copy_nodes(w->trial, w->now, 0, first);
    for (int i = first; i < s->ocp.tree.first[FS_SEAM + 1]; i++)
        memcpy(w->trial->point[i].v + FS_NU, w->now->point[i].v + FS_NU, FS_NX * sizeof(fs_real));
    w->trial->cost = s->evidence.cost;
    return 1;
}

/* Returns why the short plan in `trial` will not do, or 0. */
static int fs_objection(fs_solver *s, int stiff) {
    fs_workspace *w = &s->work;
    const fs_tail *tail = &s->tail;
    int switches;
    const fs_real distance = fs_continue(w, &switches);

    if (!(distance <= FS_FAR_OFF)) {
        fs_copy_points(w, w->now->point, tail->whole.point);
        fs_invalidate(w);
        return FS_NAMED(REASON_FAR);
    }
    if (fs_is_trusted(&s->trust, distance) && !switches && !stiff) {
        s->evidence.input_error = s->trust.slope * distance;
        s->trust.radius *= FS_TRUST_DECAY;
        w->swept = 1;
        return 0;
    }
    fs_check_continuation(s, distance);
    return fs_accept_checked(s) ? 0 : switches ? FS_NAMED(REASON_LIMITS) : FS_NAMED(REASON_FAR);
}

FS_INTERNAL FS_APART int fs_solve_on_tail(fs_solver *s, fs_exit *exit) {
    fs_workspace *w = &s->work;
    s->reason = FS_NAMED(REASON_FAILED);
    if (!fs_sweep_tail(w, &s->tail))
        return 0;
    const int stiff = fs_pose_cost_to_go(s);
    fs_cut_tail(s);
    *exit = fs_solve_directly(&s->search);
    s->evidence.stationarity = *exit == FS_CONVERGED ? fs_stationarity(w) : NAN;

    s->evidence.violation = w->now->worst;
    fs_join_tail(s);
    if (!fs_leaves_plan(*exit)) {
        fs_copy_points(w, w->now->point, s->tail.whole.point);
        fs_invalidate(w);
        return 0;
    }
    if ((s->reason = fs_objection(s, stiff)))
        return 0;
    if (*exit == FS_CONVERGED) {
        w->best.kind = FS_NO_PLAN;
        w->best.met_holding = 0;
        fs_keep_solution(w);
        s->reason = FS_NAMED(REASON_FAR);
        if (!fs_beats_holding(w))
            return 0;
    }
    s->reason = FS_NAMED(REASON_TAIL);
    return 1;
}
