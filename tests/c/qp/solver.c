/* Poses a seeded random QP to the QP layer. Compiled once per interior point. */
#include "sizes.h"

#include "model/tree.c"
#include "qp/riccati.c"
#include "qp/active_set.c"
#if FS_HPIPM
#include "qp/hpipm.c"
#define solve solve_hpipm
#else
#define solve solve_standalone
#endif
#include "qp/interior_point.c"
#include "qp/qp.c"

#include "../check.h"
#include "answer.h"

#define HARD 1e4

/* Of every five QPs, one has identical siblings, one a row that repeats a bound, and one bounds
 * that are likely out of reach. Every second has a soft row. */
static void pose_node(fs_qp *qp, int i, int kind, unsigned long long *seed) {
    fs_qp_node *node = &qp->node[i];
    const int inner = i < qp->tree->inner;
    double root[FS_NV][FS_NV];
    for (int j = 0; j < FS_NV; j++)
        for (int k = 0; k < FS_NV; k++)
            root[j][k] = inner || j >= FS_NU ? draw(seed) : 0.0;
    for (int j = 0; j < FS_NV; j++) {
        node->q[j] = inner || j >= FS_NU ? 2.0 * draw(seed) : 0.0;
        for (int k = 0; k < FS_NV; k++)
            if (k >= FS_FIRST_KEPT(j, 0))
                FS_ROW(node->H, j)[k] = fs_dot(FS_NV, root[j], root[k]) + 0.1 * (j == k);
        for (int row = 0; row < FS_NG; row++)
            node->C[row][j] =
                kind == 2 && row == 1 ? j == 2 : (row == 0 || j >= FS_NU) * draw(seed);
    }
    for (int j = 0; j < FS_NX; j++) {
        node->b[j] = 0.1 * draw(seed);
        for (int k = 0; k < FS_NS; k++)
            node->J[j][k] = 0.5 * draw(seed);
    }
    for (int row = 0; row < FS_NROW; row++) {
        const int applies = row < FS_NU || row == FS_NB ? inner : i > 0;
        const double shift = kind == 3 && row == 3 ? 0.6 : 0.0;
        node->lower[row] = applies && row != 1 ? shift - 0.5 + 0.2 * draw(seed) : -INFINITY;
        node->upper[row] = applies && row != FS_NB ? shift + 0.5 + 0.2 * draw(seed) : INFINITY;
    }
    if (kind == 2) {
        node->lower[FS_NB + 1] = node->lower[2];
        node->upper[FS_NB + 1] = node->upper[2];
    }
    if (kind == 1 && i > 1 && qp->tree->node[i].parent == qp->tree->node[i - 1].parent)
        *node = qp->node[i - 1];
    qp->factor[i].stale = 1;
}

static void judge(const fs_qp *qp, answer *result) {
    for (int i = 0; i < qp->tree->nodes; i++) {
        const fs_qp_node *node = &qp->node[i];
        const fs_qp_step *step = &qp->step[i];
        const double size = 1.0 + fs_norm(FS_NX, step->lambda) + fs_norm(FS_NROW, step->mu);
        double gradient[FS_NV], cost = 0.0;
        for (int j = 0; j < FS_NV; j++) {
            double curved = 0.0;
            for (int k = 0; k < FS_NV; k++)
                curved += FS_AT(node->H, j, k) * step->d[k];
            gradient[j] = node->q[j] + curved - (j >= FS_NU ? step->lambda[j - FS_NU] : 0.0);
            cost += step->d[j] * (node->q[j] + curved / 2.0);
        }
        for (int k = 0; k < fs_tree_children(qp->tree, i); k++) {
            const int child = qp->tree->node[i].first_child + k;
            for (int j = 0; j < FS_NX; j++) {
                const double *J = qp->node[child].J[j];
                const double next = qp->node[child].b[j] + fs_dot(FS_NS, J, step->d);
                result->error = fs_max(result->error, fabs(next - qp->step[child].d[FS_NU + j]));
                fs_add(FS_NS, qp->tree->node[child].share * qp->step[child].lambda[j], J, gradient);
            }
        }
        fs_qp_add_rows(node, 1.0, step->mu, gradient);
        for (int j = 0; j < FS_NV; j++)
            if (j < FS_NU ? i < qp->tree->inner : i > 0)
                result->error = fs_max(
                    result->error, fabs(gradient[j]) / (size + fs_norm(FS_NX, qp->step[1].lambda)));
        for (int row = 0; row < FS_NROW; row++) {
            const double value = fs_qp_row(node, row, step->d), mu = step->mu[row],
                         w = qp->weight[row];
            const double outside =
                fmax(fmax(value - node->upper[row], node->lower[row] - value), 0.0);
            const double balanced = fs_clamp(mu + value - node->upper[row], 0.0, w) +
                                    fs_clamp(mu + value - node->lower[row], -w, 0.0);
            result->error = fs_max(result->error, fabs(mu - balanced));
            result->infeasible |= w >= HARD && outside > 1e-6;
            cost += isfinite(w) ? w * outside : 0.0;
        }
        result->objective += qp->tree->node[i].probability * cost;
    }
}

/* The interior point must find the sides from any guess, and then hand over to the active set. */
static int solve_from_nonsense(fs_qp *qp, unsigned long long *seed) {
    for (int i = 0; i < qp->tree->nodes; i++)
        for (int row = 0; row < FS_NROW; row++)
            qp->step[i].mu[row] = draw(seed) > 0.3 ? 3.0 * draw(seed) : 0.0;
    return fs_interior_solve(qp, 0.0, 1) != 0;
}

answer solve(int number, method how) {
    static const double probabilities[] = {0.2, 0.5, 0.3};
    static fs_tree tree;
    static fs_qp qp;
    static fs_barriers barriers;
    unsigned long long seed = 1 + 1299709ULL * (unsigned)number;
    answer result = {0, 0, 0.0, {0.0, 0.0}, 0.0};
    const int horizon = 1 + number % 7 % FS_MAX_HORIZON;
    fs_tree_build(&tree, number % 3, probabilities, 1);
    const fs_entry entry = {horizon, tree.first[horizon + 1], tree.first[horizon]};
    fs_tree_select(&tree, &entry);

    memset(&qp, 0, sizeof qp);
    qp.tree = &tree;
    qp.barrier = barriers;
    for (int row = 0; row < FS_NROW; row++)
        qp.stiffness[row] = 1e10;
    qp.elastic = HARD;
    for (int j = 0; j < FS_NV; j++)
        qp.unit[j] = qp.lightest = 1.0;
    for (int row = 0; row < FS_NROW; row++) {
        qp.weight[row] = row < FS_NU ? INFINITY : row == FS_NB && number % 2 ? 0.7 : HARD;
        qp.resolution[row] = 1e-10;
    }
    for (int j = 0; j < FS_NX; j++)
        qp.root[j] = 0.3 * draw(&seed);
    for (int i = 0; i < tree.nodes; i++)
        pose_node(&qp, i, number % 5, &seed);
#if FS_HPIPM
    qp.interior.bytes = fs_hpipm_bytes();
    char *memory = malloc(qp.interior.bytes + 63);
    qp.interior.memory = memory + (64 - (size_t)memory % 64) % 64;
#endif
    result.solved = how == LAST_RESORT     ? fs_interior_sides(&qp, 0.0)
                    : how == FROM_NONSENSE ? solve_from_nonsense(&qp, &seed)
                                           : fs_qp_solve(&qp, 0.0, 0, FS_WHATEVER_IT_TAKES);
#if FS_HPIPM
    free(memory);
#endif
    judge(&qp, &result);
    memcpy(result.input, qp.step[0].d, sizeof result.input);
    return result;
}
