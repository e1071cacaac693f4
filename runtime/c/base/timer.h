/* The caller's clock, and the time by which the running call is to end. */
#ifndef FS_TIMER_H
#define FS_TIMER_H

#include "base.h"

typedef struct {
    double (*clock)(void *context);
    void *context;
    double started, deadline; /* the deadline counts from `started`; 0 is none */
} fs_timer;

FS_INLINE double fs_time(const fs_timer *timer) {
    return timer->clock ? timer->clock(timer->context) : 0.0;
}

FS_INLINE int fs_late(const fs_timer *timer) {
    return timer->deadline > 0.0 && fs_time(timer) - timer->started >= timer->deadline;
}

#endif
