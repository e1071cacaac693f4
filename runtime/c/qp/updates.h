/* A row whose stiffness changes alters its node and every ancestor by a matrix of rank one. Along a
 * chain, all such changes are carried to the root together, so each node is read once.
 *
 * Taking a stiff row out in this way cancels most digits of the elements that it had swamped. So
 * that is done only where rough factors will do. */
#ifndef FS_UPDATES_H
#define FS_UPDATES_H

#include "qp.h"

#if FS_UPDATES
#include "products.h"

#define FS_LEAST_LEFT FS_EITHER(1e-12, 1e-4) /* of a pivot; four digits remain */

FS_INLINE void fs_note_held(fs_factor *factor) {
    memcpy(factor->held, factor->stiffness, sizeof factor->held);
    factor->changed = 0;
}

/* Whether the changed rows are few, and nothing else has changed. */
static int fs_updates_pay(const fs_qp *qp) {
    int count = 0;
    for (int i = 0; i < qp->tree->nodes; i++) {
        const fs_factor *factor = &qp->factor[i];
        for (int row = 0; factor->changed && row < FS_NROW; row++) {
            if (factor->stiffness[row] < factor->held[row] && !qp->rough)
                return 0;
            count += factor->stiffness[row] != factor->held[row];
        }
        if (factor->stale || count > FS_MOST_UPDATES || qp->tree->depth > 0)
            return 0;
    }
    return 1;
}

/* Adds a node's own changes to the list, and returns its new length. */
static int fs_list_changes(fs_qp *qp, int i, int count) {
    fs_factor *factor = &qp->factor[i];
    for (int row = 0; row < FS_NROW; row++) {
        const fs_real more = factor->stiffness[row] - factor->held[row];
        if (more == 0.0)
            continue;
        fs_real *w = memset(qp->updates.w[count], 0, sizeof qp->updates.w[count]);
        qp->updates.sign[count++] = copysign(1.0, more);
        if (FS_NC == 0 || row < FS_NB)
            w[fs_bounded[row]] = sqrt(fabs(more));
        else
            fs_add(FS_NV, sqrt(fabs(more)), qp->node[i].C[row - FS_NB], w);
    }
    fs_note_held(factor);
    return count;
}

/* Adds sign * w w' to the matrix that a node's input rows stand for, and leaves in w what that does
 * to its value Hessian. Returns 0 if too little is left of a pivot. */
static int fs_update_inputs(fs_factor *factor, fs_real sign, fs_real *restrict w) {
    for (int c = 0; c < FS_NU; c++) {
        fs_real *row = factor->M[c];
        const fs_real along = w[c], pivot = row[c] + sign * along * along;
        if (!(pivot > FS_LEAST_LEFT * row[c]))
            return 0;
        const fs_real left = sqrt(row[c] / pivot), ratio = along * factor->inverse[c];
        for (int j = c + 1; j < FS_NV; j++) {
            const fs_real before = row[j];
            row[j] += sign * along * w[j];
            w[j] = left * (w[j] - ratio * before);
        }
        row[c] = pivot;
        factor->inverse[c] = 1.0 / pivot;
    }
    return 1;
}

/* Rows join before others leave, so that no pivot need pass through zero. */
static int fs_update_node(fs_qp *qp, int i, int count) {
    fs_updates *list = &qp->updates;
    for (int sign = 1; sign >= -1 && i < qp->tree->inner; sign -= 2)
        for (int k = 0; k < count; k++)
            if (list->sign[k] == sign && !fs_update_inputs(&qp->factor[i], sign, list->w[k]))
                return 0;
    for (int k = 0; k < count; k++)
        for (int j = 0; j < FS_NX; j++)
            list->state[k][j] = list->sign[k] * list->w[k][FS_NU + j];
    const fs_operands outer = {list->w[0] + FS_NU, 1, FS_NV, list->state[0], FS_NX, count};
    fs_multiply(FS_NX, FS_NX, 1.0, outer, &qp->factor[i].M[FS_NU][FS_NU], FS_NV, 0);
    /* The parent sees w through the dynamics. Its sign does not matter. */
    fs_operands seen = {list->state[0], FS_NX, 1, qp->node[i].J[0], FS_NS, FS_NX};
    for (int k = 0; i > 0 && k < count; k += FS_TILE_ROWS, seen.A += FS_TILE_ROWS * FS_NX) {
        memset(list->w[k], 0, FS_TILE_ROWS * sizeof list->w[k]);
        fs_multiply(FS_TILE_ROWS, FS_NS, 1.0, seen, list->w[k], FS_NV, 0);
    }
    return 1;
}

/* Brings the changed nodes up to date, or marks them stale. */
static void fs_update_factors(fs_qp *qp) {
    int going = fs_updates_pay(qp), count = 0;
    for (int i = qp->tree->nodes - 1; i >= 0; i--) {
        fs_factor *factor = &qp->factor[i];
        if (going && factor->changed)
            count = fs_list_changes(qp, i, count);
        if (going && count > 0 && !fs_update_node(qp, i, count)) {
            going = 0;
            factor->stale = 1;
        }
        factor->stale |= factor->changed;
    }
}
#else
#define fs_note_held(factor) ((void)0)
#define fs_update_factors(qp) ((void)0)
#endif

#endif
