/* Choices and sums over lanes. Masks combine with & and |, but have no negation. */
#ifndef FS_MASKS_H
#define FS_MASKS_H

#include "base.h"

#if FS_LANES == 1
typedef int fs_mask;

FS_INLINE fs_lane fs_select(fs_mask mask, fs_lane yes, fs_lane no) {
    return mask ? yes : no;
}

FS_INLINE int fs_any(fs_mask mask) {
    return mask;
}
#else
typedef __typeof__(fs_splat(0.0) > fs_splat(0.0)) fs_mask;

FS_INLINE fs_lane fs_select(fs_mask mask, fs_lane yes, fs_lane no) {
    return (fs_lane)(((fs_mask)yes & mask) | ((fs_mask)no & ~mask));
}

FS_INLINE int fs_any(fs_mask mask) {
#if defined(__AVX__) && FS_SINGLE
    return __builtin_ia32_movmskps((fs_lane)mask) != 0;
#elif defined(__AVX__)
    return __builtin_ia32_movmskpd256((fs_lane)mask) != 0;
#else
    return (mask[0] | mask[1] | mask[2] | mask[3]) != 0;
#endif
}
#endif

/* Zero outside the mask. */
FS_INLINE fs_lane fs_only(fs_mask mask, fs_lane x) {
    return fs_select(mask, x, fs_splat(0.0));
}

FS_INLINE fs_lane fs_smaller(fs_lane x, fs_lane y) {
    return fs_select(x < y, x, y);
}

FS_INLINE fs_lane fs_positive_part(fs_lane x) {
    return fs_only(x > 0.0, x);
}

FS_INLINE fs_real fs_lane_sum(fs_lane x) {
    fs_real sum = FS_LANE(x, 0);
    for (int l = 1; l < FS_LANES; l++)
        sum += FS_LANE(x, l);
    return sum;
}

FS_INLINE fs_real fs_lane_most(fs_lane x) {
    fs_real most = FS_LANE(x, 0);
    for (int l = 1; l < FS_LANES; l++)
        most = fs_max(most, FS_LANE(x, l));
    return most;
}

#endif
