/* Rows under a logarithmic barrier, for both interior points: the QP's and the nonlinear one.
 *
 * They work on one side of one row at FS_LANES consecutive nodes, a group. */
#ifndef FS_BARRIER_H
#define FS_BARRIER_H

#include "../base/masks.h"
#include "qp.h"

#define FS_EACH_GROUP(tree) for (int first = 0; first < (tree)->nodes; first += FS_LANES)

/* Declares lanes with an expression's values at the group's nodes i. Spare lanes repeat a node. */
#define FS_GATHER(tree, name, expression)                                                          \
    fs_lane name = fs_splat(0.0);                                                                  \
    FS_EACH_LANE {                                                                                 \
        const int i = FS_LANES == 1 || first + l < (tree)->nodes ? first + l : first;              \
        FS_LANE(name, l) = (expression);                                                           \
    }

#define FS_SCATTER(tree, statement)                                                                \
    FS_EACH_LANE {                                                                                 \
        const int i = first + l;                                                                   \
        if (FS_LANES == 1 || i < (tree)->nodes)                                                    \
            statement;                                                                             \
    }

#if FS_LANES == 1
#define FS_EACH_LANE for (int l = 0; l < 1; l++)
#else
#define FS_EACH_LANE _Pragma("GCC unroll 4") for (int l = 0; l < FS_LANES; l++)
#endif

/* value - excess + slack = bound,  with  push + rest = weight + bend * excess. */
typedef struct {
    fs_lane slack, push;  /* complementary */
    fs_lane excess, rest; /* complementary; unused when the weight is infinite */
} fs_barrier;

/* What a row costs beyond its bound. */
typedef struct {
    fs_lane weight, bend;
    int elastic;
} fs_terms;

FS_INLINE fs_terms fs_terms_of(const fs_qp *qp, int first, int row) {
    FS_GATHER(qp->tree, weight, fs_weight(qp, i, row))
    FS_GATHER(qp->tree, bend, ((void)i, FS_BEND(qp, i, row)))
    const fs_terms terms = {weight, bend, qp->weight[row] < INFINITY};
    return terms;
}

FS_INLINE int fs_is_bent(const fs_terms *terms) {
    return FS_QUADRATIC && FS_LANE(terms->bend, 0) > 0.0;
}

/* The lanes that take part. */
FS_INLINE fs_mask fs_side_used(const fs_stored_side *side, int first) {
    return fs_load(side->slack + first) > 0.0;
}

FS_INLINE int fs_row_used(const fs_qp *qp, int first, int row) {
    return fs_any(fs_side_used(&qp->barrier[row][0], first) |
                  fs_side_used(&qp->barrier[row][1], first));
}

/* Lanes that take no part get harmless numbers. */
FS_INLINE fs_barrier fs_barrier_read(const fs_stored_side *from, int first, const fs_terms *terms) {
    const fs_mask used = fs_side_used(from, first);
    const fs_lane one = fs_splat(1.0), smaller = fs_load(from->smaller + first);
    fs_barrier b = {fs_select(used, fs_load(from->slack + first), one), smaller, fs_splat(0.0),
                    one};
    if (terms->elastic) {
        b.excess = fs_load(from->excess + first);
        const fs_lane total = FS_QUADRATIC ? terms->weight + terms->bend * b.excess : terms->weight;
        b.push = fs_select(smaller < 0.0, total + smaller, smaller);
        b.rest = fs_select(smaller < 0.0, -smaller, total - smaller);
    }
    b.push = fs_select(used, b.push, one);
    return b;
}

FS_INLINE void fs_barrier_write(fs_stored_side *to, int first, fs_mask used, int elastic,
                                const fs_barrier *b) {
    const fs_lane smaller = elastic ? fs_select(b->rest < b->push, -b->rest, b->push) : b->push;
    fs_store(to->slack + first, fs_only(used, b->slack));
    fs_store(to->excess + first, fs_only(used, b->excess));
    fs_store(to->smaller + first, fs_only(used, smaller));
}

/* A side with a bend, whose smaller product is about this one. */
FS_INLINE fs_barrier fs_bent_start(fs_lane over, const fs_terms *terms, fs_real product) {
    const fs_lane weight = terms->weight, bend = terms->bend;
    const fs_lane least =
        4.0 * product / (weight + fs_sqrt(weight * weight + 8.0 * product * bend));
    const fs_lane slack = least + fs_positive_part(-over), excess = least + fs_positive_part(over);
    const fs_lane total = weight + bend * excess;
    const fs_barrier b = {slack, fs_select(over > 0.0, total - product / excess, product / slack),
                          excess, fs_select(over > 0.0, product / excess, total - product / slack)};
    return b;
}

/* The Newton step of one side at which (signed value - signed bound) is `over`, towards these two
 * complementary products. Returns the stiffness, the slope of `push` in `over`; the compliance caps
 * it, so that the Riccati kernel stays accurate and dependent rows do no harm. */
FS_INLINE fs_lane fs_barrier_step(const fs_barrier *b, const fs_terms *terms, fs_mask used,
                                  fs_lane over, fs_lane on_slack, fs_lane on_excess,
                                  fs_real compliance, fs_barrier *step) {
    const fs_lane by_push = 1.0 / b->push, slack = on_slack * by_push, tight = b->slack * by_push;
    fs_lane excess = fs_splat(0.0), yielding = excess;
    if (terms->elastic) {
        const fs_lane bent = FS_QUADRATIC ? terms->bend * b->excess : excess;
        const fs_lane by_rest = 1.0 / (b->rest + bent);
        excess = (FS_QUADRATIC ? on_excess + bent * b->excess : on_excess) * by_rest;
        yielding = b->excess * by_rest;
    }
    const fs_lane stiffness = fs_only(used, 1.0 / (tight + yielding + compliance));
    step->push = fs_only(used, stiffness * (over + slack - excess));
    step->slack = fs_only(used, slack - tight * step->push - b->slack);
    step->excess = step->rest = fs_splat(0.0);
    if (terms->elastic) {
        step->excess = fs_only(used, excess + yielding * step->push - b->excess);
        step->rest = FS_QUADRATIC ? terms->bend * step->excess - step->push : -step->push;
    }
    return stiffness;
}

/* Shortens `longest` until every lane keeps this share of its value. */
FS_INLINE void fs_keep_positive(fs_lane value, fs_lane step, fs_real share, fs_real *longest) {
    const fs_mask short_of = value + *longest * step < share * value;
    if (fs_any(short_of))
        *longest = (1.0 - share) / fs_lane_most(fs_only(short_of, -step / value));
}

/* Hands a group's row to the Riccati kernel. */
FS_INLINE void fs_load_barrier(fs_qp *qp, int first, int row, fs_lane stiffness, fs_lane force) {
    FS_SCATTER(qp->tree, {
        fs_factor *factor = &qp->factor[i];
        factor->stale |= factor->stiffness[row] != FS_LANE(stiffness, l);
        factor->stiffness[row] = FS_LANE(stiffness, l);
        factor->force[row] = FS_LANE(force, l);
    })
}

#endif
