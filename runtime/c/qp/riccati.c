/* The tree Riccati recursion in its classical form: the value Hessian may be indefinite, and only
 * the input pivots need be positive. */
#include "qp.h"

#define FS_LEAST_PIVOT 1e-15
#define FS_FIRST_SHIFT 1e-8
#define FS_LAST_SHIFT 1e12
#define FS_MOST_UPDATES (1 + FS_NX / 16) /* of rank one; more cost as much as new factors */

#include "products.h"

/* Adds a child's value Hessian, seen through its dynamics, to M. */
static void fs_add_child(fs_qp *qp, int child, double M[FS_NV][FS_NV]) {
    const double *J = qp->node[child].J[0], *P = &qp->factor[child].M[FS_NU][FS_NU];
    memset(qp->product, 0, sizeof qp->product);
    fs_multiply(FS_NX, qp->tree->node[child].share, P, FS_NV, 1, J, qp->product[0], FS_NS, 0);
    fs_multiply(FS_NS, 1.0, J, 1, FS_NS, qp->product[0], M[0], FS_NV, 1);
}

static int fs_factor_node(fs_qp *qp, int i) {
    const fs_qp_node *node = &qp->node[i];
    fs_factor *factor = &qp->factor[i];
    const int children = fs_tree_children(qp->tree, i);
    double (*M)[FS_NV] = factor->M;

    memcpy(M, node->H, sizeof factor->M);
    for (int j = 0; j < FS_NV; j++)
        M[j][j] += qp->shift * qp->unit[j];
    for (int row = 0; row < FS_NB; row++)
        M[fs_bounded[row]][fs_bounded[row]] += factor->stiffness[row];
    for (int row = 0; row < FS_NC; row++)
        if (factor->stiffness[FS_NB + row] != 0.0)
            for (int j = 0; j < FS_NV; j++)
                fs_add(FS_NV, factor->stiffness[FS_NB + row] * node->C[row][j], node->C[row], M[j]);
    for (int k = 0; k < children; k++)
        fs_add_child(qp, qp->tree->node[i].first_child + k, M);

    /* Only the upper triangle is valid from here on. */
    if (children)
        for (int c = 0; c < FS_NU; c++) {
            if (!(M[c][c] > FS_LEAST_PIVOT * qp->unit[c]))
                return 0;
            factor->inverse[c] = 1.0 / M[c][c];
            for (int j = c + 1; j < FS_NV; j++)
                fs_add(FS_NV - j, -M[c][j] * factor->inverse[c], &M[c][j], &M[j][j]);
        }
    for (int j = FS_NU + 1; j < FS_NV; j++)
        for (int k = FS_NU; k < j; k++)
            M[j][k] = M[k][j];
    return 1;
}

/* Adds w w' to the matrix that a node's factors stand for, and leaves in w the same change of its
 * value Hessian. Pivots only grow, so this cannot fail. */
static void fs_update_node(fs_factor *factor, int has_input, double *w) {
    for (int c = 0; has_input && c < FS_NU; c++) {
        double *row = factor->M[c];
        const double along = w[c], pivot = row[c] + along * along;
        const double left = sqrt(row[c] / pivot), ratio = along * factor->inverse[c];
        for (int j = c + 1; j < FS_NV; j++) {
            const double before = row[j];
            row[j] += along * w[j];
            w[j] = left * (w[j] - ratio * before);
        }
        row[c] = pivot;
        factor->inverse[c] = 1.0 / pivot;
    }
    for (int j = FS_NU; j < FS_NV; j++)
        fs_add(FS_NX, w[j], w + FS_NU, &factor->M[j][FS_NU]);
}

/* A row that becomes stiff changes its node and every ancestor by a matrix of rank one. */
static void fs_add_row(fs_qp *qp, int i, int row) {
    double w[FS_NV] = {0.0}, change[FS_NX];
    const double size = sqrt(qp->factor[i].stiffness[row]);
    if (FS_NC == 0 || row < FS_NB)
        w[fs_bounded[row]] = size;
    else
        fs_add(FS_NV, size, qp->node[i].C[row - FS_NB], w);
    for (;; i = qp->tree->node[i].parent) {
        fs_update_node(&qp->factor[i], i < qp->tree->inner, w);
        if (i == 0)
            return;
        const double weight = sqrt(qp->tree->node[i].share);
        memcpy(change, w + FS_NU, sizeof change);
        memset(w, 0, sizeof w);
        for (int j = 0; j < FS_NX; j++)
            fs_add(FS_NS, weight * change[j], qp->node[i].J[j], w);
    }
}

/* Rows that joined are added to the factors if they are few and nothing else has changed. Taking a
 * stiff row out in this way would cancel most digits, so that always means new factors. */
static void fs_add_joined_rows(fs_qp *qp) {
    int work = 0;
    for (int i = 0; i < qp->tree->nodes && work <= FS_MOST_UPDATES; i++)
        work += qp->factor[i].stale ? FS_MOST_UPDATES + 1 : qp->factor[i].joined > 0;
    for (int i = 0; work > 0 && i < qp->tree->nodes; i++) {
        fs_factor *factor = &qp->factor[i];
        if (factor->joined && work <= FS_MOST_UPDATES)
            fs_add_row(qp, i, factor->joined - 1);
        else if (factor->joined)
            factor->stale = 1;
        factor->joined = 0;
    }
}

FS_INTERNAL int fs_riccati_factor(fs_qp *qp, double shift) {
    const fs_tree *tree = qp->tree;
    if (shift != qp->shift)
        for (int i = 0; i < tree->nodes; i++)
            qp->factor[i].stale = 1;
    qp->shift = shift;
    fs_add_joined_rows(qp);
    for (int i = tree->nodes - 1; i >= 0; i--) {
        if (!qp->factor[i].stale)
            continue;
        if (i > 0)
            qp->factor[tree->node[i].parent].stale = 1;
        if (!fs_factor_node(qp, i))
            return 0;
        qp->factor[i].stale = 0;
    }
    return 1;
}

FS_INTERNAL int fs_riccati_factor_shifted(fs_qp *qp, double least) {
    if (fs_riccati_factor(qp, least))
        return 1;
    double shift = fs_max(fs_max(4.0 * least, qp->last_shift / 4.0), FS_FIRST_SHIFT);
    for (; shift < FS_LAST_SHIFT; shift *= 6.0)
        if (fs_riccati_factor(qp, shift)) {
            qp->last_shift = shift;
            return 1;
        }
    return 0;
}

FS_INTERNAL void fs_riccati_feedback(const fs_factor *factor, double *d) {
    fs_substitute(factor, 0.0, d);
}

FS_INTERNAL void fs_riccati_divide(const fs_factor *factor, double *u) {
    for (int c = 0; c < FS_NU; c++)
        for (int j = c + 1; j < FS_NU; j++)
            u[j] -= u[c] * factor->inverse[c] * factor->M[c][j];
    for (int c = FS_NU - 1; c >= 0; c--)
        u[c] = factor->inverse[c] * (u[c] - fs_dot(FS_NU - c - 1, &factor->M[c][c + 1], u + c + 1));
}

FS_INTERNAL void fs_riccati_sweep_back(fs_qp *qp, int first) {
    const fs_tree *tree = qp->tree;
    for (int i = tree->nodes - 1; i >= first; i--) {
        fs_factor *factor = &qp->factor[i];
        const int children = fs_tree_children(tree, i);
        double r[FS_NV];
        FS_UNROLL
        for (int j = 0; j < FS_NV; j++)
            r[j] = qp->node[i].q[j];
        fs_qp_add_rows(&qp->node[i], 1.0, factor->force, r);
        for (int k = 0; k < children; k++) {
            const int child = tree->node[i].first_child + k;
            const fs_qp_node *edge = &qp->node[child];
            FS_UNROLL
            for (int j = 0; j < FS_NX; j++) {
                const double slope =
                    tree->node[child].share * fs_value_slope(&qp->factor[child], edge->b, j);
                if (j < FS_NY)
                    fs_add(FS_NS, slope, edge->J[j], r);
                else
                    r[fs_remembered[j - FS_NY]] += slope;
            }
        }
        FS_UNROLL
        for (int c = 0; c < FS_NU; c++)
            if (children)
                fs_add(FS_NV - c - 1, -r[c] * factor->inverse[c], &factor->M[c][c + 1], r + c + 1);
        FS_UNROLL
        for (int j = 0; j < FS_NV; j++)
            factor->r[j] = r[j];
    }
}

/* `affine` is 1 for the QP itself and 0 for its sensitivity. */
FS_INLINE void fs_sweep_forward(fs_qp *qp, const double *root, int affine) {
    const fs_tree *tree = qp->tree;
    for (int i = 0; i < tree->nodes; i++) {
        const fs_qp_node *node = &qp->node[i];
        const double *before = qp->step[i ? tree->node[i].parent : 0].d;
        double d[FS_NV];
        FS_UNROLL
        for (int j = 0; j < FS_NU; j++)
            d[j] = 0.0;
        FS_UNROLL
        for (int j = 0; j < FS_NX; j++)
            d[FS_NU + j] =
                i == 0 ? root[j] : (affine ? node->b[j] : 0.0) + fs_qp_edge(node, j, before);
        if (i < tree->inner)
            fs_substitute(&qp->factor[i], affine, d);
        FS_UNROLL
        for (int j = 0; j < FS_NV; j++)
            qp->step[i].d[j] = d[j];
        FS_UNROLL
        for (int j = 0; j < affine * FS_NX; j++)
            qp->step[i].lambda[j] = fs_value_slope(&qp->factor[i], d + FS_NU, j);
    }
}

FS_INTERNAL void fs_riccati_solve(fs_qp *qp) {
    fs_riccati_sweep_back(qp, 0);
    fs_sweep_forward(qp, qp->root, 1);
}

FS_INTERNAL void fs_riccati_propagate(fs_qp *qp, const double *root) {
    fs_sweep_forward(qp, root, 0);
}
