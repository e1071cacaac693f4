/* A row under a logarithmic barrier, for both interior points: the QP's and the nonlinear one. */
#ifndef FS_BARRIER_H
#define FS_BARRIER_H

#include "../base/base.h"

/* One side of a row:  value - excess + slack = bound,  with  push + rest = weight + bend * excess.
 */
typedef struct {
    double slack, push;  /* complementary */
    double excess, rest; /* complementary; unused when the weight is infinite */
} fs_barrier;

/* As it is stored. Of push and rest only the smaller is kept, the rest with a minus sign; the other
 * follows from it without loss of digits. */
typedef struct {
    double slack, excess, smaller;
} fs_stored_barrier;

FS_INLINE fs_barrier fs_barrier_read(const fs_stored_barrier *from, double weight, double bend) {
    const double smaller = from->smaller;
    if (FS_QUADRATIC)
        weight += bend * from->excess;
    const fs_barrier b = {from->slack, smaller < 0.0 ? weight + smaller : smaller, from->excess,
                          smaller < 0.0 ? -smaller : weight - smaller};
    return b;
}

FS_INLINE void fs_barrier_write(fs_stored_barrier *to, const fs_barrier *b) {
    to->slack = b->slack;
    to->excess = b->excess;
    to->smaller = b->rest < b->push ? -b->rest : b->push;
}

/* A side with a bend, whose smaller product is about this one. */
FS_INLINE fs_barrier fs_bent_start(double over, double weight, double bend, double product) {
    const double least = 4.0 * product / (weight + sqrt(weight * weight + 8.0 * bend * product));
    fs_barrier b = {least + fs_max(-over, 0.0), 0.0, least + fs_max(over, 0.0), 0.0};
    const double total = weight + bend * b.excess;
    b.push = over > 0.0 ? total - product / b.excess : product / b.slack;
    b.rest = over > 0.0 ? product / b.excess : total - b.push;
    return b;
}

/* The Newton step of one side at which (signed value - signed bound) is `over`, towards these two
 * complementary products. Returns the stiffness, the slope of `push` in `over`; the compliance caps
 * it, so that the Riccati kernel stays accurate and dependent rows do no harm. */
FS_INLINE double fs_barrier_step(const fs_barrier *b, int elastic, double bend, double over,
                                 double on_slack, double on_excess, double compliance,
                                 fs_barrier *step) {
    const double bent = FS_QUADRATIC ? bend * b->excess : 0.0;
    const double by_push = 1.0 / b->push, by_rest = elastic ? 1.0 / (b->rest + bent) : 0.0;
    const double slack = on_slack * by_push, excess = (on_excess + bent * b->excess) * by_rest;
    const double tight = b->slack * by_push, yielding = b->excess * by_rest;
    const double stiffness = 1.0 / (tight + yielding + compliance);
    step->push = stiffness * (over + slack - excess);
    step->slack = slack - tight * step->push - b->slack;
    step->excess = elastic ? excess + yielding * step->push - b->excess : 0.0;
    step->rest = elastic ? bend * step->excess - step->push : 0.0;
    return stiffness;
}

#endif
