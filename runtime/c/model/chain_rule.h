/* Products of the model's sparse derivatives with the dense sensitivity Z, for both integrators. */
#ifndef FS_CHAIN_RULE_H
#define FS_CHAIN_RULE_H

#include "integrator.h"

/* Columns are taken this many at a time, so that their sums stay in registers. */
#define FS_STRIP (FS_SMALL ? FS_NS : 8)
#define FS_STRIPPED (FS_NS / FS_STRIP * FS_STRIP)

/* Whether an element can be other than zero, by the pattern of Z (fs_depends) or of HZ (fs_bends).
 * In a small model the compiler settles this; in a large one, asking would cost more than it saves.
 */
FS_INLINE int fs_varies(const int *pattern, int i, int j) {
    return !FS_SMALL || pattern[i * FS_NS + j];
}

/* out = sum over k in [first, end) of value[k] * (row column[k] of Z), on `width` columns */
FS_INLINE void fs_combine_strip(int width, int first, int end, const int *column,
                                const fs_lane *value, const fs_lane *Z, fs_lane *restrict out) {
    fs_lane sum[FS_STRIP];
    for (int j = 0; j < width; j++)
        sum[j] = fs_splat(0.0);
    FS_UNROLL
    for (int k = first; k < end; k++) {
        FS_UNROLL
        for (int j = 0; j < width; j++)
            if (fs_varies(fs_depends, column[k], j))
                sum[j] += value[k] * Z[column[k] * FS_NS + j];
    }
    for (int j = 0; j < width; j++)
        out[j] = sum[j];
}

FS_INLINE void fs_combine(int first, int end, const int *column, const fs_lane *value,
                          const fs_lane *Z, fs_lane *restrict out) {
    for (int j = 0; j < FS_STRIPPED; j += FS_STRIP)
        fs_combine_strip(FS_STRIP, first, end, column, value, Z + j, out + j);
    if (FS_STRIPPED < FS_NS)
        fs_combine_strip(FS_NS - FS_STRIPPED, first, end, column, value, Z + FS_STRIPPED,
                         out + FS_STRIPPED);
}

/* H += Z' HZ, on `width` columns of row i */
FS_INLINE void fs_curvature_strip(fs_integrator *in, int i, int start, int width) {
    fs_lane sum[FS_STRIP];
    for (int j = 0; j < width; j++)
        sum[j] = in->H[i][start + j];
    FS_UNROLL
    for (int k = 0; k < FS_CURVED; k++) {
        FS_UNROLL
        for (int j = 0; j < width; j++)
            if (fs_varies(fs_depends, fs_curved[k], i) && fs_varies(fs_bends, k, j))
                sum[j] += in->Z[fs_curved[k]][i] * in->HZ[k][start + j];
    }
    for (int j = 0; j < width; j++)
        in->H[i][start + j] = sum[j];
}

/* H += Z' (the Hessian of w'f) Z */
FS_INLINE void fs_add_curvature(fs_integrator *in) {
    FS_UNROLL
    for (int k = 0; k < FS_CURVED; k++)
        fs_combine(fs_curvature_start[k], fs_curvature_start[k + 1], fs_curvature_column,
                   in->curvature, in->Z[0], in->HZ[k]);
#if FS_SMALL
    FS_UNROLL
    for (int i = 0; i < FS_NS; i++)
        fs_curvature_strip(in, i, 0, i + 1);
#else
    for (int start = 0; start < FS_STRIPPED; start += FS_STRIP)
        for (int i = start; i < FS_NS; i++)
            fs_curvature_strip(in, i, start, FS_STRIP);
    for (int i = FS_STRIPPED; i < FS_NS; i++)
        fs_curvature_strip(in, i, FS_STRIPPED, FS_NS - FS_STRIPPED);
#endif
}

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
    memset(in->Z, 0, FS_NU * sizeof in->Z[0]);
    for (int i = 0; i < FS_NU; i++)
        in->Z[i][i] = fs_splat(1.0);
    for (int i = 0; i < FS_ND; i++)
        in->J[i][FS_NU + i] = fs_splat(1.0);
}

#endif
