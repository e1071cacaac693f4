/* The runtime's real type, which is float if FS_SINGLE is set.
 *
 * Constants are written plainly. For a build in single precision, the generator gives each the
 * suffix f as it copies the sources. */
#ifndef FS_REAL_H
#define FS_REAL_H

#include <float.h>
#include <math.h>
#include <stdint.h>

#ifndef FS_SINGLE
#define FS_SINGLE 0
#endif

#if FS_SINGLE
#include "single.h"

typedef float fs_real;
typedef int32_t fs_real_bits;
#define FS_EPSILON FLT_EPSILON
#define FS_EITHER(in_double, in_single) (in_single)
#else
typedef double fs_real;
typedef long long fs_real_bits;
#define FS_EPSILON DBL_EPSILON
#define FS_EITHER(in_double, in_single) (in_double)
#endif

#define FS_TINY FS_EITHER(1e-300, 1e-30) /* keeps a divisor from zero */

#endif
