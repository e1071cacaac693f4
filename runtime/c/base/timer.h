/* The caller's clock, and the time and the work after which the running call is to end. */
#ifndef FS_TIMER_H
#define FS_TIMER_H

#include "base.h"

/* Seconds in a float would be too coarse after minutes, so it is microseconds that wrap around. */
#if FS_SINGLE
typedef uint32_t fs_instant;
#else
typedef double fs_instant;
#endif

typedef struct {
    fs_instant (*clock)(void *context);
    void *context;
    fs_instant started;
    fs_real deadline; /* it counts from `started`; 0 is none */
    /* Factorisations and evaluations of the model over the tree, and their limit; 0 is none. */
    uint32_t passes, most_passes;
} fs_timer;

FS_INLINE void fs_start_timer(fs_timer *timer, uint32_t most_passes) {
    timer->passes = 0;
    timer->most_passes = most_passes;
    timer->started = timer->clock ? timer->clock(timer->context) : 0;
}

/* The seconds since the start. */
FS_INLINE fs_real fs_time(const fs_timer *timer) {
    if (!timer->clock)
        return 0.0;
    const fs_instant passed = timer->clock(timer->context) - timer->started;
    return FS_EITHER(passed, 1e-6 * (fs_real)passed);
}

/* From then on, no loop may repeat a pass: the bound in docs/c.md allows a fixed number more. */
FS_INLINE int fs_out_of_passes(const fs_timer *timer) {
    return timer->most_passes > 0 && timer->passes >= timer->most_passes;
}

FS_INLINE int fs_late(const fs_timer *timer) {
    return fs_out_of_passes(timer) || (timer->deadline > 0.0 && fs_time(timer) >= timer->deadline);
}

#endif
