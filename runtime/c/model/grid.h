/* All realisations of the uncertain parameters, by index, for critical scenarios.
 *
 * The grid is the product of FS_AXES axes, of which the first varies fastest. A digit picks one of
 * an axis's values. A list of combinations is one axis whose values are vectors. */
#ifndef FS_GRID_H
#define FS_GRID_H

#include "../base/base.h"

#define FS_AXIS_WIDTH (FS_NUNCERTAIN / FS_AXES)

FS_INLINE int fs_axis_size(int axis) {
    return fs_axis_start[axis + 1] - fs_axis_start[axis];
}

FS_INLINE int fs_digit(int realisation, int axis) {
    return realisation / fs_axis_stride[axis] % fs_axis_size(axis);
}

/* The realisation that differs in this digit alone. */
FS_INLINE int fs_with_digit(int realisation, int axis, int digit) {
    return realisation + (digit - fs_digit(realisation, axis)) * fs_axis_stride[axis];
}

/* The digit below which this much of an axis's probability lies. */
FS_INLINE int fs_quantile(int axis, fs_real probability) {
    const fs_real *share = fs_axis_probability + fs_axis_start[axis];
    int digit = 0;
    while (digit < fs_axis_size(axis) - 1 && (probability -= share[digit]) > 0.0)
        digit++;
    return digit;
}

FS_INLINE void fs_realise(int realisation, fs_real *w) {
    FS_UNROLL
    for (int axis = 0; axis < FS_AXES; axis++) {
        const int value = fs_axis_start[axis] + fs_digit(realisation, axis);
        for (int j = 0; j < FS_AXIS_WIDTH; j++)
            w[axis * FS_AXIS_WIDTH + j] = fs_axis_value[value * FS_AXIS_WIDTH + j];
    }
}

#endif
