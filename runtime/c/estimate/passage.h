/* What the controller tells the estimator of a sample that has passed, in the user's units. */
#ifndef FS_PASSAGE_H
#define FS_PASSAGE_H

#include "../base/base.h"

/* The input is `early` for the first `part` of the sample, and then `late`. */
typedef struct {
    fs_real part;
    fs_real early[FS_NAMED(NU)], late[FS_NAMED(NU)], parameters[FS_SOME(FS_NAMED(NP))];
} fs_passage;

#endif
