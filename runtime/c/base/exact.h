/* For the operations of a model that must round as CasADi's do. */
#ifndef FS_EXACT_H
#define FS_EXACT_H

#include "base.h"

/* Hides where a product came from, so that it cannot be fused with the sum that it goes into. */
FS_INLINE fs_lane fs_rounded(fs_lane product) {
#if defined(__GNUC__) && defined(__x86_64__) && (FS_LANES == 1 || defined(__AVX2__))
    __asm__("" : "+x"(product));
    return product;
#else
    const volatile fs_lane stored = product;
    return stored;
#endif
}

/* A function of the C library in each lane. Its vector form may differ in the last digits. */
FS_INLINE fs_lane fs_each(fs_real (*function)(fs_real), fs_lane x) {
    for (int l = 0; l < FS_LANES; l++)
        FS_LANE(x, l) = function(FS_LANE(x, l));
    return x;
}

FS_INLINE fs_lane fs_each_pair(fs_real (*function)(fs_real, fs_real), fs_lane x, fs_lane y) {
    for (int l = 0; l < FS_LANES; l++)
        FS_LANE(x, l) = function(FS_LANE(x, l), FS_LANE(y, l));
    return x;
}

#endif
