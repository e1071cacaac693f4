/* Critical scenarios: the realisations that have no branch, and whether the plan does for them. */
#ifndef FS_LEFT_OUT_H
#define FS_LEFT_OUT_H

#include "../model/grid.h"
#include "../ocp/simulate.h"

/* The rows in fs_watched are those that the uncertain parameters can move. Each has a lower side
 * and then an upper one. */
#define FS_SIDES (2 * FS_WATCHED)

/* Where theta has the uncertain parameters of all branches, if a row needs them. */
#define FS_BRANCHES_AT (FS_NTHETA - FS_GRID - FS_NBRANCHES)

/* Why a realisation should be in the tree, the strongest claim last. */
typedef enum {
    FS_PRICED,    /* it crosses a soft limit furthest */
    FS_SECOND,    /* it is worse than the one below, under that one's plan */
    FS_LATER,     /* it crosses a hard limit furthest, where later inputs have a say */
    FS_UNCOVERED, /* no branch's plan keeps it within the hard limits */
    FS_DECIDED,   /* it crosses a hard limit furthest, where later inputs have no say */
    FS_CLAIMS
} fs_claim;

/* The critical realisation for one side. */
typedef struct {
    int realisation; /* -1 if there is none */
    int like;        /* the branch whose plan suits it best */
    int stage;
    fs_real excess; /* beyond the limit */
} fs_crossing;

/* How far the grid can move one side at one stage, if the axes' effects add up. */
typedef struct {
    fs_real excess, rise; /* of the branch's own realisation, and from there to the worst */
    fs_real gain;         /* the part of the rise that is due to `axis`, */
    int axis, move;       /* and that axis's part of `worst` */
    int worst;
} fs_reach_of_grid;

/* FS_LANES simulations, each of a realisation along the plan of a branch. */
typedef struct {
    int realisation[FS_LANES], branch[FS_LANES], node[FS_LANES];
    fs_real v[FS_LANES][FS_NV];
    fs_real excess[FS_SOME(FS_SIDES)][FS_LANES]; /* at the node; -infinity where a side is void */
    fs_real offset[FS_LANES][FS_MAX_HORIZON + 1][FS_NU]; /* added to the plan's inputs, by stage */
#if FS_BETWEEN
    fs_lane rows[FS_BRANCH_ROWS];               /* between the node and the next */
    fs_real ahead[FS_SOME(FS_SIDES)][FS_LANES]; /* their excess, until the next node counts it */
#endif
} fs_probe;

/* One stage of a lane's simulation, kept for its repair. */
typedef struct {
    int node;
    fs_real input[FS_NU], excess[FS_SOME(FS_SIDES)]; /* 0 for a side that is kept */
} fs_trace;

typedef struct {
    fs_crossing crossing[FS_CLAIMS][FS_SOME(FS_SIDES)];
    int cut_short; /* the deadline has ended a pass over the grid */
    /* Workspace. */
    fs_probe probe;
    fs_trace trace[FS_LANES][FS_MAX_HORIZON + 1];
    fs_reach_of_grid reach[FS_MAX_HORIZON + 1][FS_SOME(FS_SIDES)];
    fs_crossing worst_kept[FS_SOME(FS_SIDES)], worst[FS_SOME(FS_SIDES)], tried[FS_NR], own[FS_NR];
    int suspects[FS_NR + FS_SIDES];
} fs_left_out;

/* "Now" is where the first input decides the limits alone. */
typedef enum {
    FS_COVERED,
    FS_UNCHECKED_LATER,
    FS_CROSSES_LATER,
    FS_UNCHECKED_NOW,
    FS_CROSSES_NOW
} fs_coverage;

static const fs_crossing fs_no_crossing = {-1, FS_NOMINAL, 0, -INFINITY};

FS_INLINE int fs_side_row(int side) {
    return fs_watched[side / 2];
}

FS_INLINE int fs_side_is_hard(const fs_ocp *ocp, int side) {
    return ocp->soft[fs_side_row(side)] == 0.0;
}

FS_INLINE fs_real fs_side_limit(const fs_ocp *ocp, int side) {
    return (side % 2 ? ocp->upper : ocp->lower)[fs_side_row(side)];
}

/* The branch that holds a realisation, or -1. */
FS_INLINE int fs_branch_of(const int *kept, int realisation) {
    int branch = FS_NR - 1;
    while (branch >= 0 && kept[branch] != realisation)
        branch--;
    return branch;
}

/* Spare lanes repeat the last item. */
FS_INLINE int fs_lane_item(int first, int lane, int count) {
    return first + lane < count ? first + lane : count - 1;
}

/* ---- probe.c: along the plan in `trial`, with the feedback of its factors ---- */

/* Puts the lanes, whose realisations and branches are set, on this node, and measures them. */
FS_INTERNAL void fs_probe_start(fs_workspace *w, fs_probe *probe, int node);

/* Moves them on by a stage, and measures them. Returns 0 if they were at the end. */
FS_INTERNAL int fs_probe_advance(fs_workspace *w, fs_probe *probe);

/* Leaves in the integrator the state that follows v in the first stage, for each lane. */
FS_INTERNAL void fs_probe_from(fs_workspace *w, fs_probe *probe, const fs_real *v);

/* Whether a pass over the grid that has come this far must end for the deadline. */
FS_INTERNAL int fs_pass_is_late(const fs_workspace *w, fs_left_out *left, int done);

/* ---- worst_case.c: each sets its claims in `crossing` for the plan in `trial` ---- */

FS_INTERNAL void fs_find_decided_crossings(fs_workspace *w, fs_left_out *left);
FS_INTERNAL void fs_find_later_crossings(fs_workspace *w, fs_left_out *left); /* after the former */

/* ---- coverage.c ---- */

/* Checks the realisations without a branch over the whole plan, and notes the fault if one fails.
 * With `survey`, it first looks for each limit's worst realisation. */
FS_INTERNAL fs_coverage fs_check_left_out(fs_workspace *w, fs_left_out *left, int survey);

#endif
