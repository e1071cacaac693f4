/* The one matrix product that the Riccati kernel needs, blocked for vector registers. */
#ifndef FS_PRODUCTS_H
#define FS_PRODUCTS_H

#include "../base/base.h"

#define FS_TILE_ROWS 4
#define FS_TILE_VECTORS 3

/* `rows` by `vectors` lanes of the product, kept in registers over the whole sum. */
FS_INLINE void fs_tile(int rows, int vectors, double factor, const double *A, int a_row,
                       int a_column, const double *B, double *C, int c_row) {
    fs_lane sum[FS_TILE_ROWS][FS_TILE_VECTORS];
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < vectors; j++)
            sum[i][j] = fs_splat(0.0);
    for (int k = 0; k < FS_NX; k++)
        for (int i = 0; i < rows; i++)
            for (int j = 0; j < vectors; j++)
                sum[i][j] += A[i * a_row + k * a_column] * fs_load(B + k * FS_NS + j * FS_LANES);
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < vectors; j++) {
            double *to = C + i * c_row + j * FS_LANES;
            fs_store(to, fs_load(to) + factor * sum[i][j]);
        }
}

FS_INLINE void fs_tile_row(int rows, int skip, double factor, const double *A, int a_row,
                           int a_column, const double *B, double *C, int c_row) {
    enum {
        WIDE = FS_TILE_VECTORS * FS_LANES,
        TILED = FS_NS / WIDE * WIDE,
        VECTORED = FS_NS / FS_LANES * FS_LANES
    };
    for (int j = skip / WIDE * WIDE; j < TILED; j += WIDE)
        fs_tile(rows, FS_TILE_VECTORS, factor, A, a_row, a_column, B + j, C + j, c_row);
    fs_tile(rows, (VECTORED - TILED) / FS_LANES, factor, A, a_row, a_column, B + TILED, C + TILED,
            c_row);
    for (int j = VECTORED; j < FS_NS; j++) {
        double sum[FS_TILE_ROWS] = {0.0};
        for (int k = 0; k < FS_NX; k++)
            for (int i = 0; i < rows; i++)
                sum[i] += A[i * a_row + k * a_column] * B[k * FS_NS + j];
        for (int i = 0; i < rows; i++)
            C[i * c_row + j] += factor * sum[i];
    }
}

/* C += factor A B, for A of `rows` by FS_NX with the given strides and a dense B of FS_NX by
 * FS_NS. With `upper`, what lies below the diagonal of C may be left out. */
FS_INLINE void fs_multiply(int rows, double factor, const double *A, int a_row, int a_column,
                           const double *B, double *C, int c_row, int upper) {
    const int tiled = rows / FS_TILE_ROWS * FS_TILE_ROWS;
    for (int i = 0; i < tiled; i += FS_TILE_ROWS)
        fs_tile_row(FS_TILE_ROWS, upper * i, factor, A + i * a_row, a_row, a_column, B,
                    C + i * c_row, c_row);
    if (rows > tiled)
        fs_tile_row(rows - tiled, upper * tiled, factor, A + tiled * a_row, a_row, a_column, B,
                    C + tiled * c_row, c_row);
}

#endif
