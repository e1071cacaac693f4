/* Terminal ingredients from a long plan: the cost-to-go in its Riccati factors, corrected to first
 * order for what has changed since. */
#include "tail.h"

#define FS_UNSEEN                                                                                  \
    FS_EITHER(1e-14, 1e-10) /* no more slope and curvature than this in a state is rounding */

FS_INLINE void fs_swap_bytes(void *restrict one, void *restrict other, size_t count) {
    unsigned char *a = one, *b = other;
    for (size_t k = 0; k < count; k++) {
        const unsigned char kept = a[k];
        a[k] = b[k];
        b[k] = kept;
    }
}

static void fs_swap_seam(fs_nlp *s, fs_tail *tail) {
    for (int k = 0, i = s->tree.first[FS_SEAM]; i < s->tree.first[FS_SEAM + 1]; k++, i++) {
        fs_swap_bytes(&tail->seam[k].node, &s->qp.node[i], sizeof(fs_qp_node));
        fs_swap_bytes(&tail->seam[k].factor, &s->qp.factor[i], sizeof(fs_factor));
        fs_swap_bytes(&tail->seam[k].step, &s->qp.step[i], sizeof(fs_qp_step));
    }
}

/* A row's share of the Lagrangian. */
static fs_real fs_row_cost(const fs_qp *qp, int i, int row, const fs_qp_node *node, int side,
                           fs_real mu) {
    const fs_real gap = side > 0 ? node->upper[row] : node->lower[row];
    return fs_is_held(side) ? -mu * gap : fs_price(qp, i, row, -side / 2 * gap);
}

FS_INTERNAL void fs_evaluate_on_tail(fs_nlp *s, fs_tail *tail, int first, fs_order order) {
    const int horizon = s->tree.horizon, anchored = s->anchored;
    s->anchored = 0;
    fs_select_horizon(&s->tree, FS_MAX_HORIZON);
    fs_swap_bytes(s->parameters, tail->parameters, FS_NP > 0 ? sizeof tail->parameters : 0);
    fs_evaluate(s, s->trial, first, s->tree.nodes, order);
    fs_swap_bytes(s->parameters, tail->parameters, FS_NP > 0 ? sizeof tail->parameters : 0);
    fs_select_horizon(&s->tree, horizon);
    s->anchored = anchored;
}

static void fs_evaluate_tail(fs_nlp *s, fs_tail *tail, int first) {
    const size_t count = (size_t)(s->tree.nodes - first);
    memcpy(s->trial->point + first, tail->point + first, count * sizeof(fs_point));
    fs_evaluate_on_tail(s, tail, first, FS_GRADIENT);
}

/* Takes the residuals of `it` back through the factors. The long tree is selected. */
static void fs_sweep_tail(fs_nlp *s, fs_tail *tail, const fs_iterate *it, int first) {
    fs_qp *qp = &s->qp;
    fs_load_nodes(s, it, first);
    for (int i = s->tree.nodes - 1; i >= first; i--) {
        fs_real value = it->values[i].cost;
        for (int row = 0; row < FS_NROW; row++) {
            const int side = qp->step[i].side[row];
            if (side == FS_FREE)
                continue;
            const fs_real mu = tail->point[i].mu[row];
            const fs_real gap = side > 0 ? qp->node[i].upper[row] : qp->node[i].lower[row];
            qp->factor[i].force[row] = (fs_is_held(side) ? mu : side / 2 * fs_weight(qp, i, row)) -
                                       qp->factor[i].stiffness[row] * gap;
            value += fs_row_cost(qp, i, row, &qp->node[i], side, mu);
        }
        for (int k = 0; k < fs_tree_children(&s->tree, i); k++) {
            const int child = s->tree.node[i].first_child + k;
            const fs_real defect = fs_dot(FS_NX, tail->point[child].lambda, qp->node[child].b);
            value += s->tree.node[child].share * (tail->value[child] + defect);
        }
        tail->value[i] = value;
        memcpy(tail->row[i], it->values[i].row, sizeof tail->row[i]);
    }
    fs_riccati_sweep_back(qp, first);
    tail->pull = 0.0;
    for (int i = first; i < s->tree.inner; i++) {
        for (int j = 0; j < FS_NU; j++)
            tail->pull = fs_max(tail->pull, fabs(qp->factor[i].r[j] * qp->factor[i].inverse[j]));
        tail->pull = fs_max(tail->pull, fs_norm(FS_NX, qp->node[s->tree.node[i].first_child].b));
    }
    memcpy(tail->lower, s->lower, sizeof tail->lower);
    memcpy(tail->upper, s->upper, sizeof tail->upper);
}

FS_INTERNAL FS_APART int fs_open_tail(fs_nlp *s, fs_tail *tail) {
    const int first = s->tree.first[FS_SEAM];
    int known = 1;
    fs_guess_sides(s);
    fs_active_set_hold(&s->qp);
    if (s->qp.shift > FS_SINGULAR || !fs_riccati_factor(&s->qp, s->qp.shift))
        return 0;
    memcpy(tail->point, s->now->point, (size_t)s->tree.nodes * sizeof(fs_point));
    for (int i = first; i < s->tree.nodes; i++) {
        known &= s->drift[i] < INFINITY;
        memset(s->qp.step[i].d, 0, sizeof s->qp.step[i].d);
    }
    if (!known)
        fs_evaluate_tail(s, tail, first);
    fs_sweep_tail(s, tail, known ? s->now : s->trial, first);
    for (int k = 0, i = first; i < s->tree.first[FS_SEAM + 1]; k++, i++) {
        tail->seam[k].node = s->qp.node[i];
        tail->seam[k].factor = s->qp.factor[i];
        tail->seam[k].step = s->qp.step[i];
    }
    for (int j = 0; j < FS_ND; j++) {
        fs_real weight = 0.0;
        for (int i = first; i < s->tree.nodes && weight <= FS_UNSEEN; i++)
            weight = fabs(tail->point[i].lambda[j]) +
                     fabs(FS_ROW(s->qp.factor[i].M, FS_NU + j)[FS_NU + j]);
        tail->matters[j] = weight > FS_UNSEEN;
    }
    return isfinite(tail->pull);
}

FS_INTERNAL FS_APART void fs_correct_tail(fs_nlp *s, fs_tail *tail) {
    const int first = s->tree.first[FS_SEAM + tail->shift];
    fs_select_horizon(&s->tree, FS_MAX_HORIZON);
    s->anchored = 0;
    if (tail->shift == 0)
        fs_swap_seam(s, tail);
    fs_evaluate_tail(s, tail, first);
    fs_sweep_tail(s, tail, s->trial, first);
    if (tail->shift == 0)
        fs_swap_seam(s, tail);
    s->anchored = 1;
    fs_select_horizon(&s->tree, FS_SEAM);
}

/* A held row that the tail's inputs cannot hold leaves its whole stiffness in the cost-to-go. This
 * puts a spring in series with each state, which caps the curvature and changes little else. */
static void fs_soften(fs_anchor *anchor, fs_real spring) {
    for (int j = 0; j < FS_NX; j++) {
        fs_real column[FS_NX];
        memcpy(column, anchor->P[j], sizeof column);
        const fs_real inverse = 1.0 / (column[j] + spring);
        fs_add(FS_NX, -anchor->correction[j] * inverse, column, anchor->correction);
        for (int k = 0; k < FS_NX; k++)
            fs_add(FS_NX, -column[k] * inverse, column, anchor->P[k]);
    }
}

/* A leaf keeps its own rows on the state, so they are taken out of its cost-to-go. */
static void fs_release_own_rows(const fs_nlp *s, int i, fs_tail_node at, const fs_point *point,
                                fs_anchor *anchor) {
    for (int row = FS_NU; row < FS_NROW; row++) {
        const int side = at.step->side[row];
        if (side == FS_FREE || fs_row_on_input[row])
            continue;
        fs_real unit[FS_NROW] = {0.0}, slope[FS_NV] = {0.0};
        const fs_real *c = slope + FS_NU, mu = point->mu[row];
        unit[row] = 1.0;
        fs_qp_add_rows(at.node, 1.0, unit, slope);
        anchor->value -= fs_row_cost(&s->qp, i, row, at.node, side, mu);
        fs_add(FS_NX, -mu, c, anchor->gradient);
        fs_add(FS_NX, mu - at.factor->force[row], c, anchor->correction);
        for (int j = 0; j < FS_NX; j++)
            fs_add(FS_NX, -at.factor->stiffness[row] * c[j], c, anchor->P[j]);
    }
}

FS_INTERNAL FS_APART void fs_anchor_leaves(fs_nlp *s, fs_tail *tail) {
    const int width = fs_tree_width(&s->tree, FS_SEAM);
    fs_real steepest = 0.0;
    for (int k = 0; k < width; k++) {
        const int i = s->tree.first[FS_SEAM + tail->shift] + k;
        const fs_tail_node at = fs_tail_at(s, tail, i);
        fs_anchor *anchor = &s->anchor[k];
        anchor->value = tail->value[i];
        for (int j = 0; j < FS_NX; j++) {
            anchor->x[j] = tail->point[i].v[FS_NU + j];
            anchor->gradient[j] = tail->point[i].lambda[j];
            anchor->correction[j] = at.factor->r[FS_NU + j];
            for (int m = 0; m < FS_NX; m++)
                anchor->P[j][m] = FS_AT(at.factor->M, FS_NU + j, FS_NU + m);
        }
        fs_release_own_rows(s, i, at, &tail->point[i], anchor);
        for (int j = 0; j < FS_NX; j++)
            steepest = fs_max(steepest, anchor->P[j][j]);
        s->drift[s->tree.first[FS_SEAM] + k] = INFINITY;
    }
    tail->softened = steepest > fs_stiffest(s);
    for (int k = 0; tail->softened && k < width; k++)
        fs_soften(&s->anchor[k], fs_stiffest(s));
}

FS_INTERNAL void fs_unroll_tail(fs_nlp *s, fs_tail *tail, int horizon, int continued) {
    const int offset = fs_tail_offset(&s->tree, tail);
    fs_select_horizon(&s->tree, horizon);
    for (int i = s->tree.first[FS_SEAM]; i < s->tree.nodes; i++) {
        fs_point *point = &s->now->point[i];
        *point = tail->point[i + offset];
        if (continued)
            fs_continued(s, tail, i, point->v);
        for (int j = 0; j < FS_NU; j++)
            point->v[j] = fs_clamp(point->v[j], s->lower[j], s->upper[j]);
        s->drift[i] = INFINITY;
    }
}
