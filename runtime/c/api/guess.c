/* The user's own starting point. Until the next solve it waits in `now`, with NaN for what is left
 * out. */
#include "../control/control.h"

/* Scales one stage's part of v, which begins at `first`. Returns 0 if a value is infinite. */
static int fs_read_guess(const fs_real *given, int row, int first, int count, fs_real *v) {
    int finite = 1;
    for (int j = 0; given && j < count; j++) {
        v[first + j] = (given[row * count + j] - fs_offset[first + j]) / fs_scale[first + j];
        finite &= !isinf(v[first + j]);
    }
    return finite;
}

fs_error FS_PUBLIC(set_guess)(fs_solver *s, const fs_real *x, const fs_real *u, const fs_real *z,
                              int stages) {
    const fs_tree *tree = &s->ocp.tree;
    if (stages < 1 || stages > FS_MAX_HORIZON + 1)
        return FS_NAMED(BAD_ARGUMENT);
    for (int checked = 0; checked < 2; checked++)
        for (int stage = 0; stage <= FS_MAX_HORIZON; stage++) {
            const int row = stage < stages ? stage : stages - 1;
            fs_point point = {{0.0}, {0.0}, {0.0}};
            for (int j = 0; j < FS_NV; j++)
                point.v[j] = NAN;
            if (!fs_read_guess(u, row, 0, FS_NI, point.v) ||
                !fs_read_guess(x, row, FS_NU, FS_NM, point.v) ||
                !fs_read_guess(z, row, FS_NS, FS_NA, point.v))
                return FS_NAMED(BAD_ARGUMENT);
            for (int i = tree->first[stage]; checked && i < tree->first[stage + 1]; i++)
                s->work.now->point[i] = point;
        }
    s->guessed = 1;
    s->warm = 0;
    fs_longest_next(s);
    return FS_NAMED(OK);
}
