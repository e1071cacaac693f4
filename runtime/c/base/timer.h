/* The caller's clock, and the time by which the running call is to end. */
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
} fs_timer;

FS_INLINE void fs_start_timer(fs_timer *timer) {
    timer->started = timer->clock ? timer->clock(timer->context) : 0;
}

/* The seconds since the start. */
FS_INLINE fs_real fs_time(const fs_timer *timer) {
    if (!timer->clock)
        return 0.0;
    const fs_instant passed = timer->clock(timer->context) - timer->started;
    return FS_EITHER(passed, 1e-6 * (fs_real)passed);
}

FS_INLINE int fs_late(const fs_timer *timer) {
    return timer->deadline > 0.0 && fs_time(timer) >= timer->deadline;
}

#endif
