/* Whether the targets in force are those of the parameters. */
#ifndef FS_DUE_H
#define FS_DUE_H

#include "../base/base.h"

typedef enum {
    FS_SETTLED,
    FS_DRIFTED, /* the law and the region's size may lag a little */
    FS_CHANGED,
    FS_SLIDING /* among equally good steady states, towards the `ends` of a plan */
} fs_due;

typedef struct {
    fs_due due;
    int given;                          /* the user has set them since the last sample */
    int failed;                         /* the targets are not those of the parameters */
    fs_real parameters[FS_SOME(FS_NP)]; /* that they belong to */
    fs_real refused[FS_SOME(FS_NP)];    /* the last for which none was found */
} fs_target_state;

#endif
