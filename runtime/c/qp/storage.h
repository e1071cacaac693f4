/* How a node's matrices lie in memory.
 *
 * Vector code wants whole rows. Without vectors, as on a microcontroller, a small symmetric matrix
 * is packed: only its upper triangle is kept. So are only those rows of J that are not constant. */
#ifndef FS_STORAGE_H
#define FS_STORAGE_H

#include "../base/base.h"

/* Only a large node's factors are cheaper to update for one row than to compute again. */
#define FS_UPDATES (FS_NV > 16)

#define FS_MAY_PACK (!FS_UPDATES && !FS_HPIPM) /* which wants whole rows too */
#define FS_PACKED (FS_LANES == 1 && FS_MAY_PACK)
#define FS_TRIANGLE (FS_NV * (FS_NV + 1) / 2)
#define FS_PACKED_ROW(j) ((j) * (2 * FS_NV - 1 - (j)) / 2)

/* FS_ROW(M, j)[k] is an element for k from FS_FIRST_KEPT(j, 0) on. */
#if FS_PACKED
typedef fs_real fs_symmetric[FS_TRIANGLE];
#define FS_ROW(M, j) ((M) + FS_PACKED_ROW(j))
#define FS_FIRST_KEPT(j, from) ((j) > (from) ? (j) : (from))
#define FS_EDGE_ROWS FS_NY
#else
typedef fs_real fs_symmetric[FS_NV][FS_NV];
#define FS_ROW(M, j) ((M)[j])
#define FS_FIRST_KEPT(j, from) (from)
#define FS_EDGE_ROWS FS_NX
#endif

/* Any element. */
#define FS_AT(M, j, k) (FS_PACKED && (k) < (j) ? FS_ROW(M, k)[j] : FS_ROW(M, j)[k])

/* Row j, which is copied to `room` if it is not stored whole. */
FS_INLINE const fs_real *fs_whole_row(const fs_real *M, int j, fs_real *room) {
    for (int k = 0; FS_PACKED && k < FS_NV; k++)
        room[k] = M[k < j ? FS_PACKED_ROW(k) + j : FS_PACKED_ROW(j) + k];
    return FS_PACKED ? room : M + j * FS_NV;
}

/* Adds to the element (j, k) of a lower triangle, and to its mirror image. */
FS_INLINE void fs_add_pair(fs_symmetric M, int j, int k, fs_real value) {
    if (FS_PACKED)
        FS_ROW(M, k)[j] += value;
    else
        fs_set_pair(&FS_ROW(M, j)[k], &FS_ROW(M, k)[j], FS_ROW(M, j)[k] + value);
}

/* One row's part in adding a symmetric block that begins at (from, from). */
FS_INLINE void fs_add_to_row(fs_symmetric M, int j, int from, fs_real factor, const fs_real *row) {
    const int first = FS_FIRST_KEPT(j, from);
    fs_add(FS_NV - first, factor, row + (first - from), FS_ROW(M, j) + first);
}

/* The bytes that packing saves at a node with its factor, less those that it saves in this build.
 */
FS_INLINE long fs_packing_saves(size_t lanes) {
    const long numbers = 2 * (FS_NV * FS_NV - FS_TRIANGLE) + FS_NPREV * FS_NS;
    return ((lanes == 1 && FS_MAY_PACK) - FS_PACKED) * numbers * (long)sizeof(fs_real);
}

#endif
