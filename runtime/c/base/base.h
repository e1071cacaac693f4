/* Sizes derived from the generated ones, and small vector helpers.
 *
 * The runtime is compiled as one translation unit (forestep.c) per plant, so every size is a
 * compile-time constant and nothing but the public functions has external linkage. The
 * generated sizes.h comes before any header of the runtime. */
#ifndef FS_BASE_H
#define FS_BASE_H

#include <stddef.h>
#include <string.h>

#include "real.h"

#if defined(__GNUC__)
#define FS_INTERNAL static __attribute__((unused))
#define FS_INLINE static inline __attribute__((always_inline, unused))
/* Keeps a function's locals from deepening its caller's stack. */
#define FS_APART __attribute__((noinline))
#else
#define FS_INTERNAL static
#define FS_INLINE static inline
#define FS_APART
#endif

/* A node's variables are v = (u, x, z, previous u); all but u are its state. */
#define FS_NI (FS_NU - FS_DURATION) /* the start of u, which the user applies */
#define FS_NM (FS_ND - FS_NH)       /* the start of x, which the user measures */
#define FS_NY (FS_ND + FS_NA)       /* what the integrator advances */
#define FS_NX (FS_NY + FS_NPREV)    /* a node's state */
#define FS_NV (FS_NU + FS_NX)       /* a node's variables */
#define FS_NS (FS_NU + FS_ND)       /* what the next state depends on: the start of v */

/* The rows with a dense gradient: the general ones, those between the nodes, and the region. */
#define FS_NC (FS_NG + FS_BETWEEN + FS_REGION)
#define FS_NROW (FS_NB + FS_NC) /* all rows; the first FS_NB are bounds, inputs first */
#define FS_REGION_ROW (FS_NROW - 1)

/* C99 has no empty arrays. */
#define FS_SOME(n) ((n) > 0 ? (n) : 1)

/* In a small model, a loop so marked is unrolled, which turns look-ups in the generated tables
 * into constants and lets its vectors stay in registers. */
#define FS_SMALL (FS_NS <= 10)
#if defined(__GNUC__) && FS_SMALL
#define FS_UNROLL _Pragma("GCC unroll 16")
#else
#define FS_UNROLL
#endif

#include "lanes.h"

/* Where unrolling gains less than its flash is worth on a microcontroller. */
#if FS_LANES > 1
#define FS_UNROLL_VECTORS FS_UNROLL
#else
#define FS_UNROLL_VECTORS
#endif

/* For what is compiled for size on a microcontroller. GCC does the same for a function that only
 * such functions call. That is most of the solver, and saves about 6 % of the flash.
 */
#if defined(__GNUC__) && defined(__ARM_ARCH_PROFILE) && __ARM_ARCH_PROFILE == 'M'
#define FS_COMPACT __attribute__((noinline, cold))
#else
#define FS_COMPACT FS_APART
#endif

/* The larger of the two; unlike fmax, a NaN is kept, so it cannot pass for a small residual. */
FS_INLINE fs_real fs_max(fs_real a, fs_real b) {
    return a > b || a != a ? a : b;
}

FS_INLINE fs_real fs_min(fs_real a, fs_real b) {
    return a < b ? a : b;
}

FS_INLINE fs_real fs_clamp(fs_real value, fs_real lower, fs_real upper) {
    return value < lower ? lower : value > upper ? upper : value;
}

FS_INLINE fs_real fs_norm(int n, const fs_real *a) {
    fs_real largest = 0.0, sum = 0.0;
    for (int i = 0; i < n; i++) {
        largest = fabs(a[i]) > largest ? fabs(a[i]) : largest;
        sum += a[i];
    }
    return sum != sum ? sum : largest;
}

FS_INLINE fs_real fs_distance(int n, const fs_real *a, const fs_real *b) {
    fs_real largest = 0.0, sum = 0.0;
    for (int i = 0; i < n; i++) {
        const fs_real gap = fabs(a[i] - b[i]);
        largest = gap > largest ? gap : largest;
        sum += gap;
    }
    return sum != sum ? sum : largest;
}

FS_INLINE int fs_all_finite(int n, const fs_real *a) {
    fs_real zero = 0.0;
    for (int i = 0; i < n; i++)
        zero += 0.0 * a[i];
    return zero == 0.0;
}

FS_INLINE fs_real fs_dot(int n, const fs_real *a, const fs_real *b) {
    fs_real sum = 0.0;
    int i = 0;
    if (n >= 16) { /* the compiler may not reorder a sum by itself */
        fs_lane part = fs_splat(0.0);
        for (; i + FS_LANES <= n; i += FS_LANES)
            part += fs_load(a + i) * fs_load(b + i);
        for (int l = 0; l < FS_LANES; l++)
            sum += FS_LANE(part, l);
    }
    for (; i < n; i++)
        sum += a[i] * b[i];
    return sum;
}

/* The next of a fixed, irregular sequence of numbers between -1 and 1. */
FS_INLINE fs_real fs_scatter_next(unsigned *pattern) {
    *pattern = (*pattern * 75u + 74u) % 65537u;
    return *pattern / 32768.5 - 1.0;
}

/* Sets an element of a symmetric matrix and its mirror image, which on the diagonal are one. */
FS_INLINE void fs_set_pair(fs_real *element, fs_real *mirror, fs_real value) {
    *element = value;
    *mirror = value;
}

/* y += factor * x */
FS_INLINE void fs_add(int n, fs_real factor, const fs_real *restrict x, fs_real *restrict y) {
    for (int i = 0; i < n; i++)
        y[i] += factor * x[i];
}

#endif
