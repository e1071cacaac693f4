/* Copies a struct to bytes and back, leaving out the members that belong to one process. */
#ifndef FS_SNAPSHOT_H
#define FS_SNAPSHOT_H

#include "base.h"

/* Such a member: a pointer, or a reading of the clock. */
typedef struct {
    size_t offset, size;
} fs_gap;

#define FS_GAP(type, member) {offsetof(type, member), sizeof((type *)0)->member}

/* Copies all but the gaps, which are in ascending order. With `clear`, those become zeros. */
FS_INLINE void fs_copy_around(void *to, const void *from, size_t size, const fs_gap *gaps,
                              size_t count, int clear) {
    size_t done = 0;
    for (size_t k = 0; k <= count; k++) {
        const size_t end = k < count ? gaps[k].offset : size;
        memcpy((char *)to + done, (const char *)from + done, end - done);
        done = k < count ? end + gaps[k].size : size;
        if (clear)
            memset((char *)to + end, 0, done - end);
    }
}

#endif
