/* The tree Riccati recursion in its classical form: the value Hessian may be indefinite, and only
 * the input pivots need be positive. */
#include "qp.h"

#define FS_LEAST_PIVOT 1e-15
#define FS_FIRST_SHIFT 1e-8
#define FS_LAST_SHIFT 1e12

/* Of the updates of rank one, more would cost as much as new factors. */
#if FS_LANES > 1 && FS_NV <= 16
#include "narrow.h"
#define FS_MOST_UPDATES 0
#else
#include "wide.h"
#define FS_MOST_UPDATES (1 + FS_NX / 16)
#endif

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
    for (int i = qp->tree->nodes - 1; i >= first; i--)
        fs_sweep_node_back(qp, i);
}

FS_INTERNAL void fs_riccati_solve(fs_qp *qp) {
    fs_riccati_sweep_back(qp, 0);
    for (int i = 0; i < qp->tree->nodes; i++)
        fs_sweep_node_forward(qp, i, qp->root, 1);
}

FS_INTERNAL void fs_riccati_propagate(fs_qp *qp, const double *root) {
    for (int i = 0; i < qp->tree->nodes; i++)
        fs_sweep_node_forward(qp, i, root, 0);
}
