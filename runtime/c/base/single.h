/* The maths functions in single precision, under their usual names.
 *
 * The logf and powf of a microcontroller's C library may work in double, in part or in whole, so
 * these two are the runtime's own. */
#ifndef FS_SINGLE_H
#define FS_SINGLE_H

#include <float.h>
#include <math.h>

#define FS_LN2 0.69314718056f

/* For a finite x above zero: log(x) - exponent * log(2), which is within 0.35 of zero. */
static inline float fs_log_of_mantissa(float x, int *exponent) {
    float m = frexpf(x, exponent);
    if (m < 0.70710678f) {
        m *= 2.0f;
        --*exponent;
    }
    const float f = m - 1.0f, s = f / (m + 1.0f),
                z = s * s; /* log m = 2 atanh s, and 2 s = f - f s */
    return f - s * (f - z * (2.0f / 3 + z * (2.0f / 5 + z * (2.0f / 7 + z * (2.0f / 9)))));
}

static inline float fs_single_log(float x) {
    int exponent;
    if (!(x > 0.0f && x <= FLT_MAX))
        return x == 0.0f ? -INFINITY : x > 0.0f ? x : NAN;
    const float rest = fs_log_of_mantissa(x, &exponent);
    return (float)exponent * FS_LN2 + rest;
}

/* It errs by about 1 + |y| units in the last place. */
static inline float fs_single_pow(float x, float y) {
    const float size = fabsf(x), half = 0.5f * y;
    const float sign = x < 0.0f && floorf(y) != y         ? NAN
                       : x < 0.0f && floorf(half) != half ? -1.0f
                                                          : 1.0f;
    if (y == 0.0f || size == 1.0f)
        return sign;
    if (!(size > 0.0f && size <= FLT_MAX && fabsf(y) <= 64.0f))
        return sign * expf(y * fs_single_log(size));
    int exponent;
    const float rest = fs_log_of_mantissa(size, &exponent);
    const float high = floorf(256.0f * y) / 256.0f, twos = high * (float)exponent; /* exactly */
    const float whole = floorf(twos + 0.5f), part = (twos - whole) + (y - high) * (float)exponent;
    return sign * ldexpf(expf(part * FS_LN2 + y * rest), (int)whole);
}

#define acos acosf
#define acosh acoshf
#define asin asinf
#define asinh asinhf
#define atan atanf
#define atan2 atan2f
#define atanh atanhf
#define ceil ceilf
#define copysign copysignf
#define cos cosf
#define cosh coshf
#define erf erff
#define exp expf
#define expm1 expm1f
#define fabs fabsf
#define floor floorf
#define fmod fmodf
#define hypot hypotf
#define log fs_single_log
#define log1p log1pf
#define nextafter nextafterf
#define pow fs_single_pow
#define remainder remainderf
#define round roundf
#define sin sinf
#define sinh sinhf
#define sqrt sqrtf
#define tan tanf
#define tanh tanhf

#endif
