/* The one matrix product that the Riccati kernel needs, blocked for vector registers. */
#ifndef FS_PRODUCTS_H
#define FS_PRODUCTS_H

#include "../base/base.h"

#define FS_TILE_ROWS 4
#define FS_TILE_VECTORS 3

/* Of a product A B, with the strides of their rows and columns. B's rows are dense. */
typedef struct {
    const fs_real *A;
    int a_row, a_column;
    const fs_real *B;
    int b_row, depth; /* the number of B's rows */
} fs_operands;

/* `rows` by `vectors` lanes of the product from this column on, in registers over the whole sum. */
FS_INLINE void fs_tile(int rows, int vectors, int column, fs_real factor, fs_operands in,
                       fs_real *C, int c_row) {
    fs_lane sum[FS_TILE_ROWS][FS_TILE_VECTORS];
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < vectors; j++)
            sum[i][j] = fs_splat(0.0);
    for (int k = 0; k < in.depth; k++)
        for (int i = 0; i < rows; i++)
            for (int j = 0; j < vectors; j++)
                sum[i][j] += in.A[i * in.a_row + k * in.a_column] *
                             fs_load(in.B + k * in.b_row + column + j * FS_LANES);
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < vectors; j++) {
            fs_real *to = C + i * c_row + column + j * FS_LANES;
            fs_store(to, fs_load(to) + factor * sum[i][j]);
        }
}

FS_INLINE void fs_tile_row(int rows, int columns, int skip, fs_real factor, fs_operands in,
                           fs_real *C, int c_row) {
    const int wide = FS_TILE_VECTORS * FS_LANES, tiled = columns / wide * wide;
    const int vectored = columns / FS_LANES * FS_LANES;
    for (int j = skip / wide * wide; j < tiled; j += wide)
        fs_tile(rows, FS_TILE_VECTORS, j, factor, in, C, c_row);
    fs_tile(rows, (vectored - tiled) / FS_LANES, tiled, factor, in, C, c_row);
    for (int j = vectored; j < columns; j++) {
        fs_real sum[FS_TILE_ROWS] = {0.0};
        for (int k = 0; k < in.depth; k++)
            for (int i = 0; i < rows; i++)
                sum[i] += in.A[i * in.a_row + k * in.a_column] * in.B[k * in.b_row + j];
        for (int i = 0; i < rows; i++)
            C[i * c_row + j] += factor * sum[i];
    }
}

/* C += factor A B. With `upper`, what lies below the diagonal of C may be left out. */
FS_INLINE void fs_multiply(int rows, int columns, fs_real factor, fs_operands in, fs_real *C,
                           int c_row, int upper) {
    const int tiled = rows / FS_TILE_ROWS * FS_TILE_ROWS;
    for (int i = 0; i < tiled; i += FS_TILE_ROWS, in.A += FS_TILE_ROWS * in.a_row)
        fs_tile_row(FS_TILE_ROWS, columns, upper * i, factor, in, C + i * c_row, c_row);
    if (rows > tiled)
        fs_tile_row(rows - tiled, columns, upper * tiled, factor, in, C + tiled * c_row, c_row);
}

#endif
