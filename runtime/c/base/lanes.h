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
typedef double fs_lane;
#define FS_LANE(value, lane) (*((void)(lane), &(value)))
#define fs_splat(value) ((double)(value))
#else
typedef double fs_lane __attribute__((vector_size(FS_LANES * sizeof(double))));
#define FS_LANE(value, lane) ((value)[lane])
FS_INLINE fs_lane fs_splat(double value) {
    return (fs_lane){value, value, value, value};
}
#endif

FS_INLINE fs_lane fs_load(const double *from) {
    fs_lane value;
    memcpy(&value, from, sizeof value);
    return value;
}

FS_INLINE void fs_store(double *to, fs_lane value) {
    memcpy(to, &value, sizeof value);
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
    FS_INLINE fs_lane fs_##name(fs_lane x) {                                                       \
        for (int l = 0; l < FS_LANES; l++) {                                                       \
            const double a = FS_LANE(x, l);                                                        \
            FS_LANE(x, l) = formula;                                                               \
        }                                                                                          \
        return x;                                                                                  \
    }
#define FS_BINARY(name, formula)                                                                   \
    FS_INLINE fs_lane fs_##name(fs_lane x, fs_lane y) {                                            \
        for (int l = 0; l < FS_LANES; l++) {                                                       \
            const double a = FS_LANE(x, l), b = FS_LANE(y, l);                                     \
            FS_LANE(x, l) = formula;                                                               \
        }                                                                                          \
        return x;                                                                                  \
    }

/* clang-format off */
#if FS_LANES == 4 && defined(__AVX2__) && defined(FS_LIBMVEC)
/* glibc's vector maths, under its x86-64 vector ABI names. */
fs_lane _ZGVdN4v_exp(fs_lane x) __attribute__((const));
fs_lane _ZGVdN4v_log(fs_lane x) __attribute__((const));
fs_lane _ZGVdN4v_sin(fs_lane x) __attribute__((const));
fs_lane _ZGVdN4v_cos(fs_lane x) __attribute__((const));
fs_lane _ZGVdN4vv_pow(fs_lane x, fs_lane y) __attribute__((const));
#define fs_exp _ZGVdN4v_exp
#define fs_log _ZGVdN4v_log
#define fs_sin _ZGVdN4v_sin
#define fs_cos _ZGVdN4v_cos
#define fs_pow _ZGVdN4vv_pow
#else
FS_UNARY(exp, exp(a))
FS_UNARY(log, log(a))
FS_UNARY(sin, sin(a))
FS_UNARY(cos, cos(a))
FS_BINARY(pow, pow(a, b))
#endif

FS_UNARY(sqrt, sqrt(a))
FS_UNARY(tan, tan(a))
FS_UNARY(asin, asin(a))
FS_UNARY(acos, acos(a))
FS_UNARY(atan, atan(a))
FS_UNARY(sinh, sinh(a))
FS_UNARY(cosh, cosh(a))
FS_UNARY(tanh, tanh(a))
FS_UNARY(asinh, asinh(a))
FS_UNARY(acosh, acosh(a))
FS_UNARY(atanh, atanh(a))
FS_UNARY(erf, erf(a))
FS_UNARY(log1p, log1p(a))
FS_UNARY(expm1, expm1(a))
FS_UNARY(fabs, fabs(a))
FS_UNARY(floor, floor(a))
FS_UNARY(ceil, ceil(a))
FS_UNARY(sign, a < 0.0 ? -1.0 : a > 0.0 ? 1.0 : a)
FS_UNARY(not, a == 0.0)
FS_BINARY(atan2, atan2(a, b))
FS_BINARY(hypot, hypot(a, b))
FS_BINARY(fmod, fmod(a, b))
FS_BINARY(remainder, remainder(a, b))
FS_BINARY(copysign, copysign(a, b))
FS_BINARY(fmin, a < b || b != b ? a : b)
FS_BINARY(fmax, a > b || b != b ? a : b)
FS_BINARY(lt, a < b)
FS_BINARY(le, a <= b)
FS_BINARY(eq, a == b)
FS_BINARY(ne, a != b)
FS_BINARY(and, a != 0.0 && b != 0.0)
FS_BINARY(or, a != 0.0 || b != 0.0)
FS_BINARY(if_else_zero, a != 0.0 ? b : 0.0)
/* clang-format on */

#endif
