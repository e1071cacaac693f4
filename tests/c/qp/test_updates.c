/* Factors that were updated for rows that join and leave solve like factors computed afresh. */
#define FS_NU 3
#define FS_ND 18
#define FS_NA 0
#define FS_NPREV 0
#define FS_NB 5
#define FS_NG 1
#define FS_BETWEEN 0
#define FS_REGION 0
#define FS_GRID 0
#define FS_QUADRATIC 0
#define FS_HPIPM 0
#define FS_NR 1
#define FS_MAX_HORIZON 8
#define FS_MAX_NODES 9

static const int fs_bounded[] = {0, 1, 2, 5, 11};
static const int fs_remembered[] = {0};

#include "model/tree.c"
#include "qp/riccati.c"
#include "qp/active_set.c"
#include "qp/interior_point.c"
#include "qp/qp.c"

#include "../check.h"

static fs_tree tree;
static fs_qp qp, fresh;

static void pose(unsigned long long *seed) {
    memset(&qp, 0, sizeof qp);
    qp.tree = &tree;
    for (int i = 0; i < tree.nodes; i++) {
        for (int j = 0; j < FS_NV; j++) {
            qp.node[i].H[j][j] = 1.5 + draw(seed);
            qp.node[i].q[j] = draw(seed);
            qp.node[i].C[0][j] = draw(seed);
            qp.unit[j] = 1.0;
        }
        for (int j = 0; j < FS_NX; j++)
            for (int k = 0; k < FS_NS; k++)
                qp.node[i].J[j][k] = 0.4 * draw(seed);
        qp.factor[i].stale = 1;
    }
}

/* Returns how far the two solutions are apart. */
static double change_rows(int count, unsigned long long *seed) {
    double apart = 0.0;
    for (int k = 0; k < count; k++) {
        fs_factor *factor = &qp.factor[1 + (int)(fabs(draw(seed)) * (tree.nodes - 2))];
        const int row = (int)(fabs(draw(seed)) * (FS_NROW - 0.01));
        fs_riccati_stiffen(factor, row, factor->stiffness[row] > 0.0 ? 0.0 : 1e6);
    }
    fresh = qp;
    for (int i = 0; i < tree.nodes; i++)
        fresh.factor[i].stale = 1;
    fs_update_factors(&qp);
    for (int i = 0; qp.rough && count <= FS_MOST_UPDATES && i < tree.nodes; i++)
        CHECK(!qp.factor[i].stale);
    CHECK(fs_riccati_factor(&qp, 0.0) && fs_riccati_factor(&fresh, 0.0));
    fs_riccati_solve(&qp);
    fs_riccati_solve(&fresh);
    for (int i = 0; i < tree.nodes; i++)
        apart = fs_max(apart, fs_distance(FS_NV, qp.step[i].d, fresh.step[i].d));
    return apart;
}

int main(void) {
    const double certain = 1.0;
    const fs_entry entry = {FS_MAX_HORIZON, FS_MAX_NODES, FS_MAX_HORIZON};
    fs_tree_build(&tree, 0, &certain, 0);
    fs_tree_select(&tree, &entry);
    for (int number = 0; number < 40; number++) {
        unsigned long long seed = 1 + 1299709ULL * (unsigned)number;
        pose(&seed);
        qp.rough = number % 2;
        CHECK(fs_riccati_factor(&qp, 0.0));
        for (int round = 0; round < 6;
             round++) /* rounding times the stiffness, with room to add up */
            CHECK(change_rows(1 + (number + 3 * round) % 14, &seed) <= 1e2 * 1e6 * 2.3e-16);
    }
    return 0;
}
