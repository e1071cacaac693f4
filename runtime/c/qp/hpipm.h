/* The workspace of HPIPM's tree solver: a block that follows the solver in the caller's memory. */
#ifndef FS_HPIPM_H
#define FS_HPIPM_H

#include "../base/base.h"

typedef struct {
    char *memory;
    size_t bytes;
} fs_interior;

/* The size of that block, for the largest tree. */
FS_INTERNAL size_t fs_hpipm_bytes(void);

#endif
