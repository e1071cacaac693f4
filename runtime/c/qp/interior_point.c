/* Mehrotra's predictor-corrector method on the Riccati kernel.
 *
 * Each Newton system is solved for d itself, not for a change in it, so the iterate consists of
 * the rows' slacks and multipliers alone. The method ends when a full Newton step is feasible and
 * complementary, which that step's d, lambda and mu then are too. */
#include "qp.h"

#define FS_INTERIOR_ITERATIONS 100
#define FS_INTERIOR_TOLERANCE 1e-11
#define FS_INTERIOR_COMPLIANCE 1e-11 /* caps a row's stiffness, so the kernel stays accurate */

typedef enum { FS_START, FS_LOAD, FS_MEASURE, FS_ADVANCE } fs_pass;

typedef struct {
    int corrector;
    double target;     /* for each complementary product */
    double length;     /* of the step */
    double longest;    /* step that keeps every variable positive */
    double product[3]; /* sum of the products, as a polynomial in the step length */
    double count, error;
} fs_newton;

/* The Newton step of one side at which (signed value - signed bound) is `over`; also returns the
 * stiffness, the slope of `push` in it. `second` is the predictor's step, if there was one. */
FS_INLINE double fs_barrier_step(const fs_barrier *b, int elastic, double over, double target,
                                 const fs_barrier *second, fs_barrier *step) {
    const double slack = (target - second->slack * second->push) / b->push;
    const double excess = elastic ? (target - second->excess * second->rest) / b->rest : 0.0;
    const double tight = b->slack / b->push, yielding = elastic ? b->excess / b->rest : 0.0;
    const double stiffness = 1.0 / (tight + yielding + FS_INTERIOR_COMPLIANCE);
    step->push = stiffness * (over + slack - excess);
    step->slack = slack - tight * step->push - b->slack;
    step->rest = elastic ? -step->push : 0.0;
    step->excess = elastic ? excess + yielding * step->push - b->excess : 0.0;
    return stiffness;
}

FS_INLINE void fs_measure_pair(fs_newton *n, double a, double da, double b, double db) {
    if (a + n->longest * da < 0.0)
        n->longest = -a / da;
    if (b + n->longest * db < 0.0)
        n->longest = -b / db;
    n->product[0] += a * b;
    n->product[1] += a * db + b * da;
    n->product[2] += da * db;
    n->count += 1.0;
    const double least = fs_min(a + da, b + db), most = fs_max(a + da, b + db);
    n->error = fs_max(n->error, fabs(least) * fs_min(most, 1.0));
    n->error = fs_max(n->error, -least);
}

static void fs_barrier_start(fs_barrier *b, double weight, double room, double product) {
    b->slack = fs_max(room, 0.1);
    b->push = fs_min(product / b->slack, weight / 2.0);
    b->rest = isfinite(weight) ? weight - b->push : 1.0;
    b->excess = isfinite(weight) ? b->slack * b->push / b->rest : 0.0;
}

static void fs_interior_row(fs_qp *qp, int i, int row, fs_pass pass, fs_newton *n) {
    const fs_barrier none = {0.0, 0.0, 0.0, 0.0};
    const fs_qp_node *node = &qp->node[i];
    const int elastic = isfinite(qp->weight[row]);
    const double value = pass <= FS_LOAD ? 0.0 : fs_qp_row(node, row, qp->step[i].d);
    double *affine = &qp->interior.affine[i][row];
    double stiffness = 0.0, force = 0.0;
    for (int upper = 0; upper < 2; upper++) {
        const double sign = upper ? 1.0 : -1.0, bound = upper ? node->upper[row] : node->lower[row];
        fs_barrier *b = &qp->interior.side[i][row][upper], second = none, step;
        if (isinf(bound))
            continue;
        if (pass == FS_START) {
            fs_barrier_start(b, qp->weight[row], sign * bound, n->target);
            continue;
        }
        if (n->corrector)
            fs_barrier_step(b, elastic, sign * (*affine - bound), 0.0, &none, &second);
        stiffness += fs_barrier_step(b, elastic, sign * (value - bound), n->target, &second, &step);
        force += sign * (b->push + step.push);
        if (pass == FS_MEASURE) {
            fs_measure_pair(n, b->slack, step.slack, b->push, step.push);
            if (elastic)
                fs_measure_pair(n, b->excess, step.excess, b->rest, step.rest);
            n->error = fs_max(n->error, FS_INTERIOR_COMPLIANCE * fabs(step.push));
        } else if (pass == FS_ADVANCE) {
            b->slack += n->length * step.slack;
            b->push += n->length * step.push;
            b->excess += n->length * step.excess;
            b->rest += n->length * step.rest;
        }
    }
    if (pass == FS_LOAD) {
        fs_riccati_stiffen(&qp->factor[i], row, stiffness);
        qp->factor[i].force[row] = force;
    } else if (pass == FS_MEASURE) {
        qp->step[i].mu[row] = force;
        if (!n->corrector)
            *affine = value;
    }
}

static void fs_interior_pass(fs_qp *qp, fs_pass pass, fs_newton *n) {
    for (int i = 0; i < qp->tree->nodes; i++)
        for (int row = 0; row < FS_NROW; row++)
            fs_interior_row(qp, i, row, pass, n);
}

static int fs_newton_step(fs_qp *qp, int corrector, double target, fs_newton *n) {
    const fs_newton fresh = {corrector, target, 0.0, 2.0, {0.0, 0.0, 0.0}, 0.0, 0.0};
    *n = fresh;
    fs_interior_pass(qp, FS_LOAD, n);
    if (!fs_riccati_factor_shifted(qp, qp->shift))
        return 0;
    fs_riccati_solve(qp);
    fs_interior_pass(qp, FS_MEASURE, n);
    return isfinite(n->error);
}

FS_INTERNAL int fs_interior_solve(fs_qp *qp) {
    fs_newton n = {0, sqrt(fs_qp_heaviest(qp)), 0.0, 0.0, {0.0, 0.0, 0.0}, 0.0, 0.0};
    for (int i = 0; i < qp->tree->nodes; i++)
        n.target = fs_max(n.target, 0.1 * fs_norm(FS_NV, qp->node[i].q));
    fs_interior_pass(qp, FS_START, &n);
    for (int iteration = 0; iteration < FS_INTERIOR_ITERATIONS; iteration++) {
        if (!fs_newton_step(qp, 0, 0.0, &n))
            return 0;
        if (n.error <= FS_INTERIOR_TOLERANCE)
            return 1;
        const double reach = fs_min(n.longest, 1.0), mean = n.product[0] / n.count;
        const double ratio = 1.0 + reach * (n.product[1] + reach * n.product[2]) / n.product[0];
        const double target = fs_max(ratio * ratio * ratio * mean, 0.01 * FS_INTERIOR_TOLERANCE);
        if (!fs_newton_step(qp, 1, target, &n))
            return 0;
        if (n.longest < 0.3 * reach) { /* the second-order term misleads: centre without it */
            if (!fs_newton_step(qp, 0, fs_max(target, 0.1 * mean), &n))
                return 0;
        }
        if (n.error <= FS_INTERIOR_TOLERANCE)
            return 1;
        n.length = fs_min(1.0, 0.99 * n.longest);
        fs_interior_pass(qp, FS_ADVANCE, &n);
    }
    return n.error <= 1e4 * FS_INTERIOR_TOLERANCE;
}
