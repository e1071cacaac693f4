/* The Riccati kernel's work at one node, for a model whose rows fit in a few vectors.
 *
 * A small node's time goes into waiting for memory, not into arithmetic. So each row is read once,
 * changed in whole vectors, and written once. */
#ifndef FS_NARROW_H
#define FS_NARROW_H

#include "qp.h"

#define FS_PARTS(width) (((width) + FS_LANES - 1) / FS_LANES)
#define FS_LOOP(index, count)                                                                      \
    for (int index = 0, index##_end = (count); index < index##_end; index++)
#define FS_EACH(index, count) _Pragma("GCC unroll 16") FS_LOOP(index, count)

/* Over the rows of a product. Unrolled, all but the smallest would overflow the registers. */
#if FS_NV <= 5
#define FS_EACH_ROW FS_EACH
#else
#define FS_EACH_ROW(index, count) _Pragma("GCC unroll 1") FS_LOOP(index, count)
#endif

typedef struct {
    fs_lane part[FS_PARTS(FS_NV)];
} fs_row;

#define FS_ELEMENT(row, j) FS_LANE((row).part[(j) / FS_LANES], (j) % FS_LANES)

/* Zero from `width` on. */
FS_INLINE fs_lane fs_load_part(const fs_real *from, int width, int part) {
    const int left = width - part * FS_LANES;
    if (left <= 0)
        return fs_splat(0.0);
    from += part * FS_LANES;
    return left >= FS_LANES
               ? fs_load(from)
               : (fs_lane){from[0], left > 1 ? from[1] : 0.0, left > 2 ? from[2] : 0.0, 0.0};
}

FS_INLINE fs_row fs_load_row(const fs_real *from, int width) {
    fs_row row;
    FS_EACH(w, FS_PARTS(FS_NV)) {
        row.part[w] = fs_load_part(from, width, w);
    }
    return row;
}

FS_INLINE void fs_store_row(fs_real *to, const fs_row *row) {
    FS_EACH(w, FS_NV / FS_LANES) {
        fs_store(to + w * FS_LANES, row->part[w]);
    }
    FS_EACH(l, FS_NV % FS_LANES) {
        to[FS_NV - FS_NV % FS_LANES + l] = FS_LANE(row->part[FS_PARTS(FS_NV) - 1], l);
    }
}

/* y += factor * x, where x is zero from `width` on. */
FS_INLINE void fs_add_row_times(int width, fs_real factor, const fs_row *x, fs_row *y) {
    FS_EACH(w, FS_PARTS(width)) {
        y->part[w] += factor * x->part[w];
    }
}

FS_INLINE void fs_add_element(int j, fs_real value, fs_row *row) {
    const int l = j % FS_LANES;
    row->part[j / FS_LANES] += value * (fs_lane){l == 0, l == 1, l == 2, l == 3};
}

/* Only the upper triangle of the child's value Hessian is read. Rounding leaves the two halves
 * unequal, and an unstable plant would amplify the difference from stage to stage. */
FS_INLINE void fs_add_narrow_child(const fs_qp *qp, int child, fs_row M[FS_NV]) {
    const fs_real(*P)[FS_NV] = qp->factor[child].M, (*J)[FS_NS] = qp->node[child].J;
    const fs_real share = qp->tree->node[child].share;
    fs_row edge[FS_NY], product[FS_NX];
    FS_EACH(k, FS_NY) {
        edge[k] = fs_load_row(J[k], FS_NS);
    }
    FS_EACH_ROW(j, FS_NX) {
        fs_row sum = fs_load_row(J[0], 0);
        FS_EACH(k, FS_NX) {
            const fs_real p = *(j < k ? &P[FS_NU + j][FS_NU + k] : &P[FS_NU + k][FS_NU + j]);
            if (k < FS_NY)
                fs_add_row_times(FS_NS, p, &edge[k], &sum);
            else
                fs_add_element(fs_remembered[k - FS_NY], p, &sum);
        }
        FS_EACH(w, FS_PARTS(FS_NS)) {
            product[j].part[w] = FS_NR > 1 ? share * sum.part[w] : sum.part[w];
        }
    }
    FS_EACH_ROW(j, FS_NS) {
        FS_EACH(k, FS_NY) {
            fs_add_row_times(FS_NS, J[k][j], &product[k], &M[j]);
        }
    }
    FS_EACH(k, FS_NPREV) {
        fs_add_row_times(FS_NS, 1.0, &product[FS_NY + k], &M[fs_remembered[k]]);
    }
}

static FS_APART int fs_factor_node(fs_qp *qp, int i) {
    const fs_qp_node *node = &qp->node[i];
    fs_factor *factor = &qp->factor[i];
    const int children = fs_tree_children(qp->tree, i);
    fs_row M[FS_NV];
    FS_EACH(j, FS_NV) {
        M[j] = fs_load_row(node->H[j], FS_NV);
        fs_add_element(j, qp->shift * qp->unit[j], &M[j]);
    }
    FS_EACH(row, FS_NB) {
        fs_add_element(fs_bounded[row], factor->stiffness[row], &M[fs_bounded[row]]);
    }
    for (int row = 0; row < FS_NC; row++)
        if (factor->stiffness[FS_NB + row] != 0.0) {
            const fs_row gradient = fs_load_row(node->C[row], FS_NV);
            FS_EACH_ROW(j, FS_NV) {
                const fs_real weight = factor->stiffness[FS_NB + row] * node->C[row][j];
                fs_add_row_times(FS_NV, weight, &gradient, &M[j]);
            }
        }
    if (children) {
        for (int k = 0; k < (FS_NR > 1 ? children : 1); k++)
            fs_add_narrow_child(qp, qp->tree->node[i].first_child + k, M);
        FS_EACH(c, FS_NU) {
            const fs_real pivot = FS_ELEMENT(M[c], c), inverse = 1.0 / pivot;
            if (!(pivot > FS_LEAST_PIVOT * qp->unit[c]))
                return 0;
            factor->inverse[c] = inverse;
            FS_EACH(j, FS_NV) {
                if (j > c)
                    fs_add_row_times(FS_NV, -FS_ELEMENT(M[c], j) * inverse, &M[c], &M[j]);
            }
        }
    }
    FS_EACH(j, FS_NV) {
        fs_store_row(factor->M[j], &M[j]);
    }
    return 1;
}

FS_INLINE void fs_sweep_node_back(fs_qp *qp, int i) {
    const fs_qp_node *node = &qp->node[i];
    fs_factor *factor = &qp->factor[i];
    const int children = fs_tree_children(qp->tree, i);
    fs_row r = fs_load_row(node->q, FS_NV);
    FS_EACH(row, FS_NB) {
        fs_add_element(fs_bounded[row], factor->force[row], &r);
    }
    for (int row = 0; row < FS_NC; row++)
        if (factor->force[FS_NB + row] != 0.0) {
            const fs_row gradient = fs_load_row(node->C[row], FS_NV);
            fs_add_row_times(FS_NV, factor->force[FS_NB + row], &gradient, &r);
        }
    for (int k = 0; k < children; k++) {
        const int child = qp->tree->node[i].first_child + k;
        const fs_factor *later = &qp->factor[child];
        const fs_real share = FS_NR > 1 ? qp->tree->node[child].share : 1.0;
        fs_row slope = fs_load_row(node->q, 0), odd = slope; /* two sums wait half as long */
        FS_EACH(j, FS_NX) {
            const fs_row curvature = fs_load_row(later->M[FS_NU + j], FS_NV);
            fs_add_row_times(FS_NV, qp->node[child].b[j], &curvature, &slope);
        }
        FS_EACH(j, FS_NX) {
            const fs_real pull = share * (later->r[FS_NU + j] + FS_ELEMENT(slope, FS_NU + j));
            const fs_row edge = fs_load_row(qp->node[child].J[j], FS_NS);
            if (j < FS_NY)
                fs_add_row_times(FS_NS, pull, &edge, j % 2 ? &odd : &r);
            else
                fs_add_element(fs_remembered[j - FS_NY], pull, &odd);
        }
        fs_add_row_times(FS_NS, 1.0, &odd, &r);
    }
    FS_EACH(c, FS_NU) {
        if (!children)
            break;
        fs_row gain = fs_load_row(factor->M[c], FS_NV);
        FS_EACH(w, FS_PARTS(FS_NV)) {
            const int l = c - w * FS_LANES; /* the elements up to the pivot stay */
            gain.part[w] *= factor->inverse[c] * (fs_lane){l < 0, l < 1, l < 2, l < 3};
        }
        fs_add_row_times(FS_NV, -FS_ELEMENT(r, c), &gain, &r);
    }
    fs_store_row(factor->r, &r);
}

/* first + a'x. It takes the last elements first, since a state is known before its inputs. */
FS_INLINE fs_real fs_sum_back(int n, fs_real first, const fs_real *a, const fs_real *x) {
    FS_EACH(k, n) {
        first += a[n - 1 - k] * x[n - 1 - k];
    }
    return first;
}

FS_INLINE void fs_sweep_node_forward(fs_qp *qp, int i, const fs_real *root, int affine) {
    const fs_qp_node *node = &qp->node[i];
    const fs_factor *factor = &qp->factor[i];
    const fs_real *before = qp->step[i ? qp->tree->node[i].parent : 0].d;
    fs_real d[FS_NV];
    if (i == 0) {
        FS_EACH(j, FS_NX) {
            d[FS_NU + j] = root[j];
        }
    } else {
        FS_EACH(j, FS_NX) {
            const fs_real gap = affine ? node->b[j] : 0.0;
            d[FS_NU + j] = j < FS_NY ? fs_sum_back(FS_NS, gap, node->J[j], before)
                                     : gap + before[fs_remembered[j - FS_NY]];
        }
    }
    FS_EACH(back, FS_NU) {
        const int c = FS_NU - 1 - back;
        const fs_real slope = fs_sum_back(FS_NV - 1 - c, affine ? factor->r[c] : 0.0,
                                          &factor->M[c][c + 1], d + c + 1);
        d[c] = i < qp->tree->inner ? -factor->inverse[c] * slope : 0.0;
    }
    FS_EACH(j, FS_NV) {
        qp->step[i].d[j] = d[j];
    }
    if (!affine)
        return;
    fs_row slope = fs_load_row(factor->r + FS_NU, FS_NX);
    FS_EACH(j, FS_NX) {
        const fs_row curvature = fs_load_row(factor->M[FS_NU + j] + FS_NU, FS_NX);
        fs_add_row_times(FS_NX, d[FS_NU + j], &curvature, &slope);
    }
    FS_EACH(j, FS_NX) {
        qp->step[i].lambda[j] = FS_ELEMENT(slope, j);
    }
}

#endif
