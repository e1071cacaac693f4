/* For a model's look-up tables. An index is a whole number in a lane. */
#ifndef FS_LOOKUP_H
#define FS_LOOKUP_H

#include "base.h"

/* The interval of the grid that holds x, or else the nearest; for NaN, the last. */
FS_INTERNAL fs_lane fs_search_grid(const fs_real *grid, int intervals, fs_lane x) {
    for (int l = 0; l < FS_LANES; l++) {
        int first = 0;
        for (int left = intervals; left > 1; left -= left / 2)
            first += FS_LANE(x, l) < grid[first + left / 2] ? 0 : left / 2;
        FS_LANE(x, l) = first;
    }
    return x;
}

FS_INLINE fs_lane fs_read_at(const fs_real *values, fs_lane index) {
    for (int l = 0; l < FS_LANES; l++)
        FS_LANE(index, l) = values[(int)FS_LANE(index, l)];
    return index;
}

#endif
