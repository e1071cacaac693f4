/* The tree Riccati recursion in its classical form: the value Hessian may be indefinite, and only
 * the input pivots need be positive. */
#include "qp.h"

#define FS_LEAST_PIVOT FS_EITHER(1e-15, 1e-10)
#define FS_FIRST_SHIFT FS_EITHER(1e-8, 1e-6)
#define FS_LAST_SHIFT 1e12

#if FS_LANES > 1 && !FS_UPDATES
#include "narrow.h"
#else
#include "wide.h"
#endif
#include "updates.h"

typedef struct {
    fs_qp *qp;
    char failed[FS_MOST_PARTS];
} fs_factoring;

FS_TASK void fs_factor_part(void *context, int first, int end, int part, void *room) {
    fs_factoring *job = context;
    fs_qp *qp = job->qp;
    (void)room;
    for (int k = 0; part == FS_TRUNK && k < FS_TRUNK; k++)
        job->failed[FS_TRUNK] |= job->failed[k];
    if (job->failed[part])
        return;
    for (int i = end - 1; i >= first; i--) {
        if (!qp->factor[i].stale)
            continue;
        if (i > 0)
            qp->factor[qp->tree->node[i].parent].stale = 1;
        if (!fs_factor_node(qp, i)) {
            job->failed[part] = 1;
            return;
        }
        qp->factor[i].stale = 0;
        fs_note_held(&qp->factor[i]);
    }
}

FS_INTERNAL int fs_riccati_factor(fs_qp *qp, fs_real shift) {
    fs_factoring job = {qp, {0}};
    if (shift != qp->shift)
        for (int i = 0; i < qp->tree->nodes; i++)
            qp->factor[i].stale = 1;
    qp->shift = shift;
    qp->timer.passes++;
    fs_update_factors(qp);
    fs_over_subtrees(qp->tree, 0, 1, fs_factor_part, &job);
    return !job.failed[FS_TRUNK];
}

FS_INTERNAL int fs_riccati_factor_shifted(fs_qp *qp, fs_real least) {
    if (fs_riccati_factor(qp, least))
        return 1;
    fs_real shift = fs_max(fs_max(4.0 * least, qp->last_shift / 4.0), FS_FIRST_SHIFT);
    for (; shift < FS_LAST_SHIFT && !fs_out_of_passes(&qp->timer); shift *= 6.0)
        if (fs_riccati_factor(qp, shift)) {
            qp->last_shift = shift;
            return 1;
        }
    return 0;
}

FS_INTERNAL void fs_riccati_feedback(const fs_factor *factor, fs_real *d) {
    fs_substitute(factor, 0.0, d);
}

FS_INTERNAL void fs_riccati_forward(fs_qp *qp, int i) {
    fs_sweep_node_forward(qp, i, qp->root, 1);
}

FS_TASK void fs_sweep_part_back(void *context, int first, int end, int part, void *room) {
    (void)part, (void)room;
    for (int i = end - 1; i >= first; i--)
        fs_sweep_node_back(context, i);
}

FS_TASK void fs_sweep_part_forward(void *context, int first, int end, int part, void *room) {
    fs_qp *qp = context;
    (void)part, (void)room;
    for (int i = first; i < end; i++)
        fs_sweep_node_forward(qp, i, qp->root, 1);
}

FS_INTERNAL void fs_riccati_sweep_back(fs_qp *qp, int first) {
    fs_over_subtrees(qp->tree, first, 1, fs_sweep_part_back, qp);
}

FS_INTERNAL void fs_riccati_solve(fs_qp *qp) {
    fs_riccati_sweep_back(qp, 0);
    fs_over_subtrees(qp->tree, 0, 0, fs_sweep_part_forward, qp);
}

FS_INTERNAL void fs_riccati_propagate(fs_qp *qp, const fs_real *root) {
    for (int i = 0; i < qp->tree->nodes; i++)
        fs_sweep_node_forward(qp, i, root, 0);
}
