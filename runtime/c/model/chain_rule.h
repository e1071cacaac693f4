/* Products of the model's sparse derivatives with the dense sensitivity Z, for both integrators. */
#ifndef FS_CHAIN_RULE_H
#define FS_CHAIN_RULE_H

#include "integrator.h"

/* Up to this size the products are unrolled, and skip what is always zero. That costs code. */
#define FS_PATTERNED (FS_SMALL || (FS_LANES > 1 && FS_NS <= 20))

/* Columns are taken this many at a time, so that their sums stay in registers. */
#define FS_STRIPS ((FS_NS + 11) / 12)
#define FS_STRIP (FS_PATTERNED ? FS_NS : (FS_NS + FS_STRIPS - 1) / FS_STRIPS)
#define FS_STRIPPED (FS_NS / FS_STRIP * FS_STRIP)

#if defined(__GNUC__)
#define FS_UNROLL_STRIP _Pragma("GCC unroll 20")
#define FS_ROLLED _Pragma("GCC unroll 1")
#else
#define FS_UNROLL_STRIP
#define FS_ROLLED
#endif
#if FS_PATTERNED
#define FS_UNROLL_MODEL FS_UNROLL_STRIP
#else
#define FS_UNROLL_MODEL
#endif

/* Has the model's functions inlined, so that their arguments need not pass through memory. */
#if FS_LANES > 1 && FS_PATTERNED && defined(__clang__)
#define FS_FLAT __attribute__((flatten, noinline))
#elif FS_LANES > 1 && FS_PATTERNED
#define FS_FLAT __attribute__((flatten, noinline, noclone))
#else
#define FS_FLAT
#endif

/* Whether an element can be other than zero, by the pattern of Z (fs_depends) or of HZ (fs_bends).
 * In a small model the compiler settles this; in a large one, asking would cost more than it saves.
 */
FS_INLINE int fs_varies(const int *pattern, int i, int j) {
    return !FS_PATTERNED || pattern[i * FS_NS + j];
}

/* sum += factor * value[k] * (row column[k] of Z) for k in [first, end), on `width` columns */
FS_INLINE void fs_combine(int width, int first, int end, const int *column, fs_real factor,
                          const fs_lane *value, const fs_lane *Z, fs_lane *restrict sum) {
    FS_UNROLL_MODEL
    for (int k = first; k < end; k++) {
        const fs_lane multiple = factor * value[k];
        FS_UNROLL_STRIP
        for (int j = 0; j < width; j++)
            if (fs_varies(fs_depends, column[k], j))
                sum[j] += FS_PATTERNED && column[k] < FS_NU ? multiple
                                                            : multiple * Z[column[k] * FS_NS + j];
    }
}

/* HZ = (the Hessian of w'f) Z, on `width` columns */
FS_INLINE void fs_bend_strip(fs_integrator *in, const fs_lane *Z, int start, int width) {
    FS_UNROLL_MODEL
    for (int k = 0; k < FS_CURVED; k++) {
        fs_lane sum[FS_STRIP];
        FS_UNROLL_STRIP
        for (int j = 0; j < width; j++)
            sum[j] = fs_splat(-0.0); /* unlike 0, adding to this compiles to nothing */
        fs_combine(width, fs_curvature_start[k], fs_curvature_start[k + 1], fs_curvature_column,
                   1.0, in->curvature, Z + start, sum);
        FS_UNROLL_STRIP
        for (int j = 0; j < width; j++)
            if (fs_varies(fs_bends, k, j))
                in->HZ[k][start + j] = sum[j];
    }
}

#if FS_PATTERNED
static FS_APART void fs_add_curvature(fs_integrator *in, const fs_lane *Z) {
    fs_bend_strip(in, Z, 0, FS_NS);
    FS_UNROLL_MODEL
    for (int i = 0; i < FS_NS; i++) {
        fs_lane sum[FS_NS];
        FS_UNROLL_STRIP
        for (int j = 0; j <= i; j++)
            sum[j] = in->H[i][j];
        FS_UNROLL_MODEL
        for (int k = 0; k < FS_CURVED; k++) {
            FS_UNROLL_STRIP
            for (int j = 0; j <= i; j++)
                if (fs_varies(fs_depends, fs_curved[k], i) && fs_varies(fs_bends, k, j))
                    sum[j] += Z[fs_curved[k] * FS_NS + i] * in->HZ[k][j];
        }
        FS_UNROLL_STRIP
        for (int j = 0; j <= i; j++)
            in->H[i][j] = sum[j];
    }
}
#else
/* A block of H that fills the 16 registers, with its factors. */
#define FS_BLOCK_ROWS 4
#define FS_BLOCK_COLUMNS 3

FS_INLINE void fs_curvature_block(fs_integrator *in, const fs_lane *Z, int row, int rows,
                                  int column, int columns) {
    fs_lane sum[FS_BLOCK_ROWS][FS_BLOCK_COLUMNS];
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < columns; j++)
            sum[i][j] = in->H[row + i][column + j];
    for (int k = 0; k < FS_CURVED; k++)
        for (int i = 0; i < rows; i++)
            for (int j = 0; j < columns; j++)
                sum[i][j] += Z[fs_curved[k] * FS_NS + row + i] * in->HZ[k][column + j];
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < columns; j++)
            in->H[row + i][column + j] = sum[i][j];
}

FS_INLINE void fs_curvature_rows(fs_integrator *in, const fs_lane *Z, int row, int rows) {
    enum { WHOLE = FS_NS / FS_BLOCK_COLUMNS * FS_BLOCK_COLUMNS };
    for (int j = 0; j < row + rows && j < WHOLE; j += FS_BLOCK_COLUMNS)
        fs_curvature_block(in, Z, row, rows, j, FS_BLOCK_COLUMNS);
    if (row + rows > WHOLE)
        fs_curvature_block(in, Z, row, rows, WHOLE, FS_NS - WHOLE);
}

/* H += Z' (the Hessian of w'f) Z */
static FS_APART void fs_add_curvature(fs_integrator *in, const fs_lane *Z) {
    enum { WHOLE = FS_NS / FS_BLOCK_ROWS * FS_BLOCK_ROWS };
    for (int j = 0; j < FS_STRIPPED; j += FS_STRIP)
        fs_bend_strip(in, Z, j, FS_STRIP);
    fs_bend_strip(in, Z, FS_STRIPPED, FS_NS - FS_STRIPPED);
    for (int i = 0; i < WHOLE; i += FS_BLOCK_ROWS)
        fs_curvature_rows(in, Z, i, FS_BLOCK_ROWS);
    fs_curvature_rows(in, Z, WHOLE, FS_NS - WHOLE);
}
#endif

/* The slopes of the rate at a stage, and with `hessian` its curvature; without, only the cost's. */
FS_INLINE void fs_stage_slopes(fs_integrator *in, const fs_stage *stage, int hessian) {
    fs_lane of_cost[FS_NF];
    const int cost_alone = FS_INTEGRAL && !hessian;
    for (int i = 0; cost_alone && i < FS_NF; i++)
        of_cost[i] = i < FS_NY ? fs_splat(0.0) : stage->w[i];
    fs_model_slopes(stage->y, in->held, stage->kept, cost_alone ? of_cost : stage->w, in->slope,
                    in->curvature);
}

/* Starts the sensitivities at the identity and the Hessian at zero. */
FS_INLINE void fs_start_sensitivity(fs_integrator *in) {
    memset(in->J, 0, sizeof in->J);
    memset(in->H, 0, sizeof in->H);
    for (int s = 0; s < FS_SENSITIVITIES; s++) /* their other elements are never written */
        for (int i = 0; i < FS_NU; i++)
            in->Z[s][i][i] = fs_splat(1.0);
    for (int i = 0; i < FS_ND; i++)
        in->J[i][FS_NU + i] = fs_splat(1.0);
}

#endif
