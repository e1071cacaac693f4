/* Critical scenarios: which realisations the FS_NR branches of the tree are to hold. */
#ifndef FS_CRITICAL_H
#define FS_CRITICAL_H

#include "../solve/left_out.h"

/* The next state from two points, and the parameters themselves. */
#define FS_FEATURES (2 * FS_ND + FS_NUNCERTAIN)

typedef struct {
    int coming[FS_NR], like[FS_NR]; /* what the next solve is to hold, and whose plan it takes */
    int idle[FS_NR];                /* reviews since the branch's realisation was last critical */
    int infeasible;                 /* solves of this sample that were */
    int shared;                     /* `share` fits the realisations */
    fs_real share[FS_NR];
    fs_target first[FS_NR]; /* of the realisation that a branch began with, while it is away */
    fs_real first_parameters[FS_NR][FS_SOME(FS_NP)]; /* that it belongs to */
    int aimless[FS_NR];                              /* the branch has another's target */
    /* Workspace. */
    fs_real feature[FS_NR + FS_LANES][FS_FEATURES];
    fs_real unit[FS_FEATURES], mean[FS_FEATURES], tilt[FS_FEATURES];
} fs_branches;

#endif
