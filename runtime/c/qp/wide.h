/* The Riccati kernel's work at one node, for a large model or a processor without vectors. */
#ifndef FS_WIDE_H
#define FS_WIDE_H

#include "products.h"
#include "qp.h"

/* Adds a child's value Hessian, seen through its dynamics, to M. */
#if FS_PACKED
static void fs_add_child(fs_qp *qp, int child, fs_symmetric M) {
    const fs_real *P = qp->factor[child].M, share = qp->tree->node[child].share;
    fs_real(*J)[FS_NS] = qp->node[child].J;
    for (int k = 0; k < FS_NS; k++) {
        fs_real column[FS_NX], bent[FS_NX]; /* of J, and of P J */
        FS_UNROLL
        for (int j = 0; j < FS_NX; j++)
            column[j] = share * fs_qp_slope(&qp->node[child], j, k);
        FS_UNROLL
        for (int j = 0; j < FS_NX; j++) {
            bent[j] = 0.0;
            FS_UNROLL
            for (int m = 0; m < FS_NX; m++)
                bent[j] += FS_AT(P, FS_NU + j, FS_NU + m) * column[m];
        }
        for (int m = k; m < FS_NS; m++) {
            fs_real sum = FS_ROW(M, k)[m];
            FS_UNROLL
            for (int j = 0; j < FS_NX; j++)
                sum += j < FS_NY                       ? J[j][m] * bent[j]
                       : m == fs_remembered[j - FS_NY] ? bent[j]
                                                       : 0.0;
            FS_ROW(M, k)[m] = sum;
        }
    }
}
#else
static void fs_add_child(fs_qp *qp, int child, fs_symmetric M) {
    const fs_real *J = qp->node[child].J[0], *P = &qp->factor[child].M[FS_NU][FS_NU];
#if FS_THREADED
    fs_real product[FS_NX][FS_NS];
#else
    fs_real(*product)[FS_NS] = qp->product;
#endif
    memset(product, 0, sizeof qp->product);
    const fs_operands bent = {P, FS_NV, 1, J, FS_NS, FS_NX};
    const fs_operands seen = {J, 1, FS_NS, product[0], FS_NS, FS_NX};
    fs_multiply(FS_NX, FS_NS, qp->tree->node[child].share, bent, product[0], FS_NS, 0);
    fs_multiply(FS_NS, FS_NS, 1.0, seen, M[0], FS_NV, 1);
}
#endif

static int fs_factor_node(fs_qp *qp, int i) {
    const fs_qp_node *node = &qp->node[i];
    fs_factor *factor = &qp->factor[i];
    const int children = fs_tree_children(qp->tree, i);

    memcpy(factor->M, node->H, sizeof factor->M);
    for (int j = 0; j < FS_NV; j++)
        FS_ROW(factor->M, j)[j] += qp->shift * qp->unit[j];
    for (int row = 0; row < FS_NB; row++)
        FS_ROW(factor->M, fs_bounded[row])[fs_bounded[row]] += factor->stiffness[row];
    for (int row = 0; row < FS_NC; row++)
        if (factor->stiffness[FS_NB + row] != 0.0)
            for (int j = 0; j < FS_NV; j++)
                fs_add_to_row(factor->M, j, 0, factor->stiffness[FS_NB + row] * node->C[row][j],
                              node->C[row]);
    for (int k = 0; k < children; k++)
        fs_add_child(qp, qp->tree->node[i].first_child + k, factor->M);

    /* Only the upper triangle is valid from here on. */
    if (children)
        for (int c = 0; c < FS_NU; c++) {
            const fs_real *row = FS_ROW(factor->M, c);
            if (!(row[c] > FS_LEAST_PIVOT * qp->unit[c]))
                return 0;
            factor->inverse[c] = 1.0 / row[c];
            for (int j = c + 1; j < FS_NV; j++)
                fs_add(FS_NV - j, -row[j] * factor->inverse[c], row + j, FS_ROW(factor->M, j) + j);
        }
    for (int j = FS_NU + 1; !FS_PACKED && j < FS_NV; j++)
        for (int k = FS_NU; k < j; k++)
            FS_ROW(factor->M, j)[k] = FS_ROW(factor->M, k)[j];
    return 1;
}

/* The gradient of a node's value function at this state. */
FS_INLINE void fs_value_slopes(const fs_factor *factor, const fs_real *x, fs_real *restrict slope) {
    memcpy(slope, factor->r + FS_NU, FS_NX * sizeof(fs_real));
#if FS_PACKED
    FS_UNROLL
    for (int j = 0; j < FS_NX; j++) {
        FS_UNROLL
        for (int k = 0; k < FS_NX; k++)
            slope[k] += x[j] * FS_AT(factor->M, FS_NU + j, FS_NU + k);
    }
#else
    for (int j = 0; j < FS_NX; j++)
        fs_add(FS_NX, x[j], &factor->M[FS_NU + j][FS_NU], slope);
#endif
}

FS_INLINE void fs_sweep_node_back(fs_qp *qp, int i) {
    const fs_tree *tree = qp->tree;
    fs_factor *factor = &qp->factor[i];
    const int children = fs_tree_children(tree, i);
    fs_real r[FS_NV];
    FS_UNROLL
    for (int j = 0; j < FS_NV; j++)
        r[j] = qp->node[i].q[j];
    fs_qp_add_rows(&qp->node[i], 1.0, factor->force, r);
    for (int k = 0; k < children; k++) {
        const int child = tree->node[i].first_child + k;
        const fs_qp_node *edge = &qp->node[child];
        fs_real slopes[FS_NX];
        fs_value_slopes(&qp->factor[child], edge->b, slopes);
        FS_UNROLL
        for (int j = 0; j < FS_NX; j++) {
            const fs_real slope = tree->node[child].share * slopes[j];
            if (j < FS_NY)
                fs_add(FS_NS, slope, edge->J[j], r);
            else
                r[fs_remembered[j - FS_NY]] += slope;
        }
    }
    FS_UNROLL
    for (int c = 0; c < FS_NU; c++)
        if (children)
            fs_add(FS_NV - c - 1, -r[c] * factor->inverse[c], FS_ROW(factor->M, c) + c + 1,
                   r + c + 1);
    FS_UNROLL
    for (int j = 0; j < FS_NV; j++)
        factor->r[j] = r[j];
}

/* `affine` is 1 for the QP itself and 0 for its sensitivity. */
FS_INLINE void fs_sweep_node_forward(fs_qp *qp, int i, const fs_real *root, int affine) {
    const fs_qp_node *node = &qp->node[i];
    const fs_real *before = qp->step[i ? qp->tree->node[i].parent : 0].d;
    fs_real d[FS_NV];
    FS_UNROLL
    for (int j = 0; j < FS_NU; j++)
        d[j] = 0.0;
    FS_UNROLL
    for (int j = 0; j < FS_NX; j++)
        d[FS_NU + j] = i == 0 ? root[j] : (affine ? node->b[j] : 0.0) + fs_qp_edge(node, j, before);
    if (i < qp->tree->inner)
        fs_substitute(&qp->factor[i], affine, d);
    FS_UNROLL
    for (int j = 0; j < FS_NV; j++)
        qp->step[i].d[j] = d[j];
    if (affine)
        fs_value_slopes(&qp->factor[i], d + FS_NU, qp->step[i].lambda);
}

#endif
