/* The workspace of the library-free interior point. */
#ifndef FS_INTERIOR_POINT_H
#define FS_INTERIOR_POINT_H

#include "../base/base.h"

/* One side of a row:  value - excess + slack = bound,  with  push + rest = weight. */
typedef struct {
    double slack, push;  /* complementary */
    double excess, rest; /* complementary; unused when the weight is infinite */
} fs_barrier;

typedef struct {
    fs_barrier side[FS_MAX_NODES][FS_NROW][2];
    double affine[FS_MAX_NODES][FS_NROW]; /* the rows' values after the predictor */
} fs_interior;

#endif
