/* The runtime's real type, which is float if FS_SINGLE is set.
 *
 * Constants are written plainly. For a build in single precision, the generator gives each the
 * suffix f as it copies the sources, and the names of the maths functions get theirs here. */
#ifndef FS_REAL_H
#define FS_REAL_H

#include <float.h>
#include <math.h>
#include <stdint.h>

#ifndef FS_SINGLE
#define FS_SINGLE 0
#endif

#if FS_SINGLE
typedef float fs_real;
typedef int32_t fs_real_bits;
#define FS_EPSILON FLT_EPSILON
#define FS_EITHER(in_double, in_single) (in_single)

/* clang-format off */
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
#define log logf
#define log1p log1pf
#define nextafter nextafterf
#define pow powf
#define remainder remainderf
#define round roundf
#define sin sinf
#define sinh sinhf
#define sqrt sqrtf
#define tan tanf
#define tanh tanhf
/* clang-format on */
#else
typedef double fs_real;
typedef long long fs_real_bits;
#define FS_EPSILON DBL_EPSILON
#define FS_EITHER(in_double, in_single) (in_double)
#endif

#define FS_TINY FS_EITHER(1e-300, 1e-30) /* keeps a divisor from zero */

#endif
