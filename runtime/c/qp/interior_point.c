/* Mehrotra's predictor-corrector method on the Riccati kernel.
 *
 * Each Newton system is solved for d itself, not for a change in it, so the iterate consists of
 * the rows' slacks and multipliers alone. The method ends when a full Newton step is feasible and
 * complementary, which that step's d, lambda and mu then are too. */
#include "qp.h"

#define FS_INTERIOR_ITERATIONS 100
#define FS_INTERIOR_TOLERANCE 1e-11
#define FS_INTERIOR_COMPLIANCE 1e-11

typedef enum { FS_START, FS_LOAD, FS_MEASURE, FS_ADVANCE, FS_FINISH } fs_pass;

typedef struct {
    int corrector;
    double target;     /* for each complementary product */
    double length;     /* of the step */
    double longest;    /* step that keeps every variable positive */
    double product[3]; /* sum of the products, as a polynomial in the step length */
    double count, error;
} fs_newton;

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

static fs_barrier fs_barrier_start(double weight, double bend, double room, double product) {
    fs_barrier b;
    if (bend > 0.0)
        return fs_bent_start(-room, weight, bend, product);
    b.slack = fs_max(room, 0.1);
    b.push = fs_min(product / b.slack, weight / 2.0);
    b.rest = weight - b.push;
    b.excess = b.slack * b.push / b.rest;
    return b;
}

/* Between predictor and corrector, a row's mu holds its value after the predictor. */
static void fs_interior_row(fs_qp *qp, int i, int row, fs_pass pass, fs_newton *n) {
    const fs_qp_node *node = &qp->node[i];
    const double weight = fs_weight(qp, i, row), bend = FS_BEND(qp, i, row);
    const double compliance = FS_INTERIOR_COMPLIANCE;
    const int elastic = isfinite(weight);
    const double value = pass <= FS_LOAD ? 0.0 : fs_qp_row(node, row, qp->step[i].d);
    double *mu = &qp->step[i].mu[row];
    double stiffness = 0.0, force = 0.0;
    for (int upper = 0; upper < 2; upper++) {
        const double sign = upper ? 1.0 : -1.0, bound = upper ? node->upper[row] : node->lower[row];
        fs_stored_barrier *stored = &qp->barrier[i][row][upper];
        if (sign * bound > FS_DISTANT * FS_DISTANT)
            continue;
        fs_barrier b = pass == FS_START ? fs_barrier_start(weight, bend, sign * bound, n->target)
                                        : fs_barrier_read(stored, weight, bend);
        fs_barrier second = {0.0, 0.0, 0.0, 0.0}, step;
        if (n->corrector)
            fs_barrier_step(&b, elastic, bend, sign * (*mu - bound), 0.0, 0.0, compliance, &second);
        stiffness += fs_barrier_step(&b, elastic, bend, sign * (value - bound),
                                     n->target - second.slack * second.push,
                                     n->target - second.excess * second.rest, compliance, &step);
        force += sign * (b.push + step.push);
        if (pass == FS_MEASURE) {
            fs_measure_pair(n, b.slack, step.slack, b.push, step.push);
            if (elastic)
                fs_measure_pair(n, b.excess, step.excess, b.rest, step.rest);
            n->error = fs_max(n->error, compliance * fabs(step.push));
        } else if (pass == FS_ADVANCE) {
            b.slack += n->length * step.slack;
            b.push += n->length * step.push;
            b.excess += n->length * step.excess;
            b.rest += n->length * step.rest;
        }
        if (pass == FS_START || pass == FS_ADVANCE)
            fs_barrier_write(stored, &b);
    }
    if (pass == FS_LOAD) {
        fs_riccati_stiffen(&qp->factor[i], row, stiffness);
        qp->factor[i].force[row] = force;
    } else if (pass == FS_MEASURE && !n->corrector) {
        *mu = value;
    } else if (pass == FS_FINISH) {
        *mu = force;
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

/* The predictor, and unless that ends it, the corrector. */
static int fs_mehrotra_step(fs_qp *qp, fs_newton *n) {
    if (!fs_newton_step(qp, 0, 0.0, n))
        return 0;
    if (n->error <= FS_INTERIOR_TOLERANCE)
        return 1;
    const double reach = fs_min(n->longest, 1.0), mean = n->product[0] / n->count;
    const double ratio = 1.0 + reach * (n->product[1] + reach * n->product[2]) / n->product[0];
    const double target = fs_max(ratio * ratio * ratio * mean, 0.01 * FS_INTERIOR_TOLERANCE);
    if (!fs_newton_step(qp, 1, target, n))
        return 0;
    /* Where the second-order term misleads, centre without it. */
    return n->longest >= 0.3 * reach || fs_newton_step(qp, 0, fs_max(target, 0.1 * mean), n);
}

FS_INTERNAL int fs_interior_solve(fs_qp *qp) {
    fs_newton n = {0, sqrt(fs_qp_heaviest(qp)), 0.0, 0.0, {0.0, 0.0, 0.0}, 0.0, 0.0};
    for (int i = 0; i < qp->tree->nodes; i++) /* the root's state is given */
        n.target = fs_max(n.target, 0.1 * fs_norm(i ? FS_NV : FS_NU, qp->node[i].q));
    fs_interior_pass(qp, FS_START, &n);
    for (int iteration = 1;; iteration++) {
        if (fs_late(&qp->timer) || !fs_mehrotra_step(qp, &n))
            return 0;
        if (n.error <= FS_INTERIOR_TOLERANCE || iteration == FS_INTERIOR_ITERATIONS)
            break;
        n.length = fs_min(1.0, 0.99 * n.longest);
        fs_interior_pass(qp, FS_ADVANCE, &n);
    }
    fs_interior_pass(qp, FS_FINISH, &n);
    return n.error <= 1e4 * FS_INTERIOR_TOLERANCE;
}
