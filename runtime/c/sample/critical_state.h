/* Critical scenarios: which realisations the FS_NR branches of the tree hold, and why. */
#ifndef FS_CRITICAL_STATE_H
#define FS_CRITICAL_STATE_H

#include "../model/grid.h"
#include "../nlp/nlp.h"

/* The rows in fs_watched are those that the uncertain parameters can move. Each has a lower side
 * and then an upper one. */
#define FS_SIDES (2 * FS_WATCHED)

/* The next state from two points, and the parameters themselves. */
#define FS_FEATURES (2 * FS_ND + FS_NUNCERTAIN)

/* Why a realisation should be in the tree, the strongest claim last. */
typedef enum {
    FS_PRICED,  /* it crosses a soft limit furthest */
    FS_SECOND,  /* it is worse than the one below, under that one's plan */
    FS_LATER,   /* it crosses a hard limit furthest, where later inputs have a say */
    FS_DECIDED, /* the same where they have none */
    FS_CLAIMS
} fs_claim;

typedef struct {
    int realisation; /* -1 if there is no threat */
    int like;        /* the branch whose plan suits it best */
    int stage;
    fs_real excess; /* beyond the limit */
} fs_threat;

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
} fs_probe;

typedef struct {
    int kept[FS_NR];
    int coming[FS_NR], like[FS_NR]; /* what the next solve is to hold, and whose plan it takes */
    int idle[FS_NR];                /* reviews since a threat last claimed the branch */
    int shared;                     /* `share` fits the realisations */
    fs_real share[FS_NR];
    fs_target first[FS_NR]; /* of the realisation that a branch began with, while it is away */
    fs_real first_parameters[FS_NR][FS_SOME(FS_NP)]; /* that it belongs to */
    int aimless[FS_NR];                              /* the branch has another's target */
    fs_threat threat[FS_CLAIMS][FS_SOME(FS_SIDES)];
    /* Workspace. */
    fs_probe probe;
    fs_reach_of_grid reach[FS_MAX_HORIZON + 1][FS_SOME(FS_SIDES)];
    fs_threat worst_kept[FS_SOME(FS_SIDES)], worst[FS_SOME(FS_SIDES)], tried[FS_NR], own[FS_NR];
    int suspects[FS_NR + FS_SIDES];
    fs_real feature[FS_NR + FS_LANES][FS_FEATURES];
    fs_real unit[FS_FEATURES], mean[FS_FEATURES], tilt[FS_FEATURES];
} fs_critical;

#endif
