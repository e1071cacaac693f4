/* The tree Riccati recursion in its classical form: the value Hessian may be indefinite, and only
 * the input pivots need be positive. */
#include "qp.h"

#define FS_LEAST_PIVOT 1e-15
#define FS_FIRST_SHIFT 1e-8
#define FS_LAST_SHIFT 1e12

#if FS_LANES > 1 && !FS_UPDATES
#include "narrow.h"
#else
#include "wide.h"
#endif
#include "updates.h"

FS_INTERNAL int fs_riccati_factor(fs_qp *qp, double shift) {
    const fs_tree *tree = qp->tree;
    if (shift != qp->shift)
        for (int i = 0; i < tree->nodes; i++)
            qp->factor[i].stale = 1;
    qp->shift = shift;
    fs_update_factors(qp);
    for (int i = tree->nodes - 1; i >= 0; i--) {
        if (!qp->factor[i].stale)
            continue;
        if (i > 0)
            qp->factor[tree->node[i].parent].stale = 1;
        if (!fs_factor_node(qp, i))
            return 0;
        qp->factor[i].stale = 0;
        fs_note_held(&qp->factor[i]);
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
