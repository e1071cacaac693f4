/* When a shortened plan needs no new check against the whole problem: a trust region.
 *
 * A plan's error grows with a distance, that of its leaves from where their terminal cost is exact.
 * Each check measures that slope, and it is trusted a little further than it was measured. */
#ifndef FS_TRUST_H
#define FS_TRUST_H

#include "../solve/solve.h"

#define FS_UNMOVED FS_EITHER(1e-5, 1e-3) /* a distance that is always trusted */
#define FS_MOST_TRUSTED 3e-2             /* and the longest that ever is */
#define FS_TRUST_GROWTH 2.0
/* A check sees the slope in one direction only. Under the papers' rule the radius does not decay,
 * so this share of a steeper slope from the check before is kept. */
#define FS_SLOPE_MEMORY 0.8

/* The error that is allowed without a check. The slope may be steeper in another direction. */
#define FS_UNCHECKED_ERROR (FS_MOST_INPUT_ERROR / 3.0)

typedef struct {
    fs_real radius, slope;
} fs_trust;

FS_INLINE int fs_is_trusted(const fs_trust *trust, fs_real distance) {
    return distance <= fs_max(trust->radius, FS_UNMOVED);
}

FS_INLINE void fs_learn_trust(fs_trust *trust, fs_real distance, fs_real error) {
    const fs_real reach = fs_max(trust->radius, FS_TRUST_GROWTH * distance);
    trust->slope = fs_min(error / fs_max(distance, FS_UNMOVED), FS_UNCHECKED_ERROR / FS_UNMOVED);
    trust->radius =
        fs_min(fs_min(reach, FS_MOST_TRUSTED), FS_UNCHECKED_ERROR / (trust->slope + FS_TINY));
}

#endif
