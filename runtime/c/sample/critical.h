/* What the parts of the critical scenarios offer each other. */
#ifndef FS_CRITICAL_H
#define FS_CRITICAL_H

#include "sample.h"

/* Where theta has the uncertain parameters, and those of all branches if a row needs them. */
#define FS_UNCERTAIN_AT (FS_NP + 1)
#define FS_BRANCHES_AT (FS_NTHETA - FS_GRID - FS_NBRANCHES)

FS_INLINE int fs_side_row(int side) {
    return fs_watched[side / 2];
}

FS_INLINE int fs_side_is_hard(const fs_nlp *s, int side) {
    return s->soft[fs_side_row(side)] == 0.0;
}

FS_INLINE fs_real fs_side_limit(const fs_nlp *s, int side) {
    return (side % 2 ? s->upper : s->lower)[fs_side_row(side)];
}

/* The branch that holds a realisation, or -1. */
FS_INLINE int fs_branch_of(const int *kept, int realisation) {
    int branch = FS_NR - 1;
    while (branch >= 0 && kept[branch] != realisation)
        branch--;
    return branch;
}

/* ---- probe.c: along the plan in `trial`, with the feedback of its factors ---- */

/* Puts the lanes, whose realisations and branches are set, on this node, and measures them. */
FS_INTERNAL void fs_probe_start(fs_nlp *s, fs_probe *probe, int node);

/* Moves them on by a stage, and measures them. Returns 0 if they were at the end. */
FS_INTERNAL int fs_probe_advance(fs_nlp *s, fs_probe *probe);

/* Leaves in the integrator the state that follows v in the first stage, for each lane. */
FS_INTERNAL void fs_probe_from(fs_nlp *s, fs_probe *probe, const fs_real *v);

/* ---- threats.c: each sets its claims in `threat` for the plan in `trial` ---- */

FS_INTERNAL void fs_find_decided_threats(fs_solver *s);
FS_INTERNAL void fs_find_later_threats(fs_solver *s); /* after the former */

/* ---- shares.c ---- */

/* Gives each branch the probability of the realisations that it stands for. */
FS_INTERNAL void fs_share_out(fs_solver *s, const fs_real *root);

#endif
