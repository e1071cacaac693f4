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

/* The vector forms of these may differ from the C library's in the last digits. */
/* clang-format off */
FS_UNARY(exact_exp, exp(a))
FS_UNARY(exact_log, log(a))
FS_UNARY(exact_sin, sin(a))
FS_UNARY(exact_cos, cos(a))
FS_BINARY(exact_pow, pow(a, b))
/* clang-format on */

#endif
