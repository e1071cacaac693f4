/* The number type of the model functions: four nodes at once where the compiler and CPU have
 * vectors, else one. Define FS_LANES as 1 to force the scalar path. */
#ifndef FS_LANES_H
#define FS_LANES_H

#define FS_MOST_LANES 4
#ifndef FS_LANES
#if defined(__GNUC__) && ((defined(__x86_64__) && defined(__AVX2__)) || defined(__aarch64__))
#define FS_LANES FS_MOST_LANES
#else
#define FS_LANES 1
#endif
#endif

#if FS_LANES == 1
typedef fs_real fs_lane;
#define FS_LANE(value, lane) (*((void)(lane), &(value)))
#define fs_splat(value) ((fs_real)(value))
#else
typedef fs_real fs_lane __attribute__((vector_size(FS_LANES * sizeof(fs_real))));
#define FS_LANE(value, lane) ((value)[lane])
#ifdef __clang__
#define FS_MIX __builtin_shufflevector
#else
typedef fs_real_bits fs_picks __attribute__((vector_size(sizeof(fs_lane))));
#define FS_MIX(x, y, ...) __builtin_shuffle(x, y, (fs_picks){__VA_ARGS__})
#endif
FS_INLINE fs_lane fs_splat(fs_real value) {
    return (fs_lane){value, value, value, value};
}
#endif

FS_INLINE fs_lane fs_load(const fs_real *from) {
    fs_lane value;
    memcpy(&value, from, sizeof value);
    return value;
}

FS_INLINE void fs_store(fs_real *to, fs_lane value) {
    memcpy(to, &value, sizeof value);
}

/* Element j of each lane's array. */
FS_INLINE fs_lane fs_collect(const fs_real *const *from, int j) {
#if FS_LANES == 1
    return from[0][j];
#else
    return (fs_lane){from[0][j], from[1][j], from[2][j], from[3][j]};
#endif
}

/* to[l][j] = lane l of from[j], for j below n and the first `lanes` lanes. With `weight`, that
 * times weight[l] is added instead, one lane after the other, so the arrays may be the same. */
FS_INLINE void fs_deal(int lanes, int n, const fs_lane *from, const fs_real *weight,
                       fs_real *const *to) {
    int j = 0;
#if FS_LANES > 1
    for (; j + FS_LANES <= n; j += FS_LANES) {
        const fs_lane a = from[j], b = from[j + 1], c = from[j + 2], d = from[j + 3];
        const fs_lane even[] = {FS_MIX(a, b, 0, 4, 2, 6), FS_MIX(c, d, 0, 4, 2, 6)};
        const fs_lane odd[] = {FS_MIX(a, b, 1, 5, 3, 7), FS_MIX(c, d, 1, 5, 3, 7)};
        const fs_lane rows[] = {
            FS_MIX(even[0], even[1], 0, 1, 4, 5), FS_MIX(odd[0], odd[1], 0, 1, 4, 5),
            FS_MIX(even[0], even[1], 2, 3, 6, 7), FS_MIX(odd[0], odd[1], 2, 3, 6, 7)};
        for (int l = 0; l < FS_LANES && l < lanes; l++) {
            fs_real *place = to[l] + j;
            fs_store(place, weight ? fs_load(place) + weight[l] * rows[l] : rows[l]);
        }
    }
#endif
    for (; j < n; j++)
        for (int l = 0; l < FS_LANES && l < lanes; l++) {
            fs_real *place = to[l] + j;
            *place = weight ? *place + weight[l] * FS_LANE(from[j], l) : FS_LANE(from[j], l);
        }
}

/* The larger in each lane, without a branch; unlike fs_fmax, careless of NaN. */
FS_INLINE fs_lane fs_larger(fs_lane x, fs_lane y) {
#if FS_LANES == 1
    return x > y ? x : y;
#else
    typedef __typeof__(x > y) mask;
    return (fs_lane)(((mask)x & (x > y)) | ((mask)y & ~(x > y)));
#endif
}

#define FS_UNARY(name, formula)                                                                    \
    FS_INLINE fs_lane name(fs_lane x) {                                                            \
        for (int l = 0; l < FS_LANES; l++) {                                                       \
            const fs_real a = FS_LANE(x, l);                                                       \
            FS_LANE(x, l) = formula;                                                               \
        }                                                                                          \
        return x;                                                                                  \
    }
#define FS_BINARY(name, formula)                                                                   \
    FS_INLINE fs_lane name(fs_lane x, fs_lane y) {                                                 \
        for (int l = 0; l < FS_LANES; l++) {                                                       \
            const fs_real a = FS_LANE(x, l), b = FS_LANE(y, l);                                    \
            FS_LANE(x, l) = formula;                                                               \
        }                                                                                          \
        return x;                                                                                  \
    }

#if FS_LANES == 4 && defined(__AVX2__) && !FS_SINGLE
/* The library's exp in the lanes that are beyond the limit. */
FS_INTERNAL __attribute__((noinline, cold)) fs_lane fs_far_exp(fs_lane x, fs_real limit,
                                                               fs_lane y) {
    for (int l = 0; l < FS_LANES; l++)
        y[l] = fabs(x[l]) <= limit ? y[l] : exp(x[l]);
    return y;
}

/* exp is in most reactors' rates, and a call of a library's costs the caller all its registers.
 * This is 2^n exp(r) with |r| <= ln 2 / 2, by 14 terms of the series; it errs by about one unit
 * in the last place. */
static inline __attribute__((unused)) fs_lane fs_exp(fs_lane x) {
    typedef unsigned long long bits __attribute__((vector_size(sizeof(fs_lane))));
    const fs_real limit = 708.0;               /* 2^n is a normal number up to here */
    const fs_real rounder = 0x1.8p52 + 1023.0; /* leaves the exponent of 2^n in the last bits */
    const fs_lane shifted = x * 1.4426950408889634 + rounder, n = shifted - rounder;
    const fs_lane r = x - n * 0x1.62e42fep-1 - n * 0x1.f473de6af278fp-30; /* ln 2, in two parts */
    const fs_lane r2 = r * r, r4 = r2 * r2, power = (fs_lane)((bits)shifted << 52);
    const fs_lane low = (1.0 / 2 + r * (1.0 / 6)) + r2 * (1.0 / 24 + r * (1.0 / 120));
    const fs_lane middle = (1.0 / 720 + r * (1.0 / 5040)) + r2 * (1.0 / 40320 + r * (1.0 / 362880));
    const fs_lane high =
        (1.0 / 3628800 + r * (1.0 / 39916800)) + r2 * (1.0 / 479001600 + r * (1.0 / 6227020800));
    const fs_lane y = power + power * ((r + r2 * low) + r2 * r4 * (middle + r4 * high));
    const fs_lane near = (fs_lane)(x * x <= limit * limit);
    return __builtin_ia32_movmskpd256(near) == 15 ? y : fs_far_exp(x, limit, y);
}
#else
FS_UNARY(fs_exp, exp(a))
#endif

/* clang-format off */
#if FS_LANES == 4 && defined(__AVX2__) && !FS_SINGLE && defined(FS_LIBMVEC)
/* glibc's vector maths, under its x86-64 vector ABI names. */
#define FS_VECTOR_UNARY(name) \
    fs_lane fs_##name(fs_lane x) __asm__("_ZGVdN4v_" #name) __attribute__((const));
#define FS_VECTOR_BINARY(name) \
    fs_lane fs_##name(fs_lane x, fs_lane y) __asm__("_ZGVdN4vv_" #name) __attribute__((const));
#else
#define FS_VECTOR_UNARY(name) FS_UNARY(fs_##name, name(a))
#define FS_VECTOR_BINARY(name) FS_BINARY(fs_##name, name(a, b))
#endif
FS_VECTOR_UNARY(log)
FS_VECTOR_UNARY(sin)
FS_VECTOR_UNARY(cos)
FS_VECTOR_BINARY(pow)

#if !defined(__GLIBC__) || __GLIBC__ * 100 + __GLIBC_MINOR__ < 235 /* which brought the rest */
#undef FS_VECTOR_UNARY
#undef FS_VECTOR_BINARY
#define FS_VECTOR_UNARY(name) FS_UNARY(fs_##name, name(a))
#define FS_VECTOR_BINARY(name) FS_BINARY(fs_##name, name(a, b))
#endif
FS_VECTOR_UNARY(tan)
FS_VECTOR_UNARY(asin)
FS_VECTOR_UNARY(acos)
FS_VECTOR_UNARY(atan)
FS_VECTOR_UNARY(sinh)
FS_VECTOR_UNARY(cosh)
FS_VECTOR_UNARY(tanh)
FS_VECTOR_UNARY(asinh)
FS_VECTOR_UNARY(acosh)
FS_VECTOR_UNARY(atanh)
FS_VECTOR_UNARY(erf)
FS_VECTOR_UNARY(log1p)
FS_VECTOR_UNARY(expm1)
FS_VECTOR_BINARY(atan2)
FS_VECTOR_BINARY(hypot)

FS_UNARY(fs_sqrt, sqrt(a))
FS_UNARY(fs_fabs, fabs(a))
FS_UNARY(fs_floor, floor(a))
FS_UNARY(fs_ceil, ceil(a))
FS_UNARY(fs_sign, a < 0.0 ? -1.0 : a > 0.0 ? 1.0 : a)
FS_UNARY(fs_not, a == 0.0)
FS_BINARY(fs_fmod, fmod(a, b))
FS_BINARY(fs_remainder, remainder(a, b))
FS_BINARY(fs_copysign, copysign(a, b))
FS_BINARY(fs_fmin, a < b || b != b ? a : b)
FS_BINARY(fs_fmax, a > b || b != b ? a : b)
FS_BINARY(fs_lt, a < b)
FS_BINARY(fs_le, a <= b)
FS_BINARY(fs_eq, a == b)
FS_BINARY(fs_ne, a != b)
FS_BINARY(fs_and, a != 0.0 && b != 0.0)
FS_BINARY(fs_or, a != 0.0 || b != 0.0)
FS_BINARY(fs_if_else_zero, a != 0.0 ? b : 0.0)
/* clang-format on */

#endif
