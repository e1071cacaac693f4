/* What the estimator's translation unit offers the controller's. All is in the user's units, and an
 * estimate is the states, then the drifting parameters. These functions are not public. */
#ifndef FS_OBSERVER_H
#define FS_OBSERVER_H

#include "../base/timer.h"
#include "passage.h"

#define FS_OBSERVER(name) FS_PUBLIC(observer_##name)

typedef struct FS_OBSERVER(memory) fs_observer;

/* The memory that it needs where the model is evaluated in this many lanes. */
size_t FS_OBSERVER(bytes)(size_t lanes);

fs_observer *FS_OBSERVER(make)(void *memory);

/* Copies an observer to bytes if `saving`, and else from them. Its pointers stay its own. */
void FS_OBSERVER(copy)(void *to, const void *from, int saving);

/* Returns to the first estimate, but for the `drifting` parameters. What is delayed starts as if
 * the passage had gone on for ever. */
void FS_OBSERVER(start)(fs_observer *o, const fs_real *drifting, const fs_passage *before);

/* As the public set_estimate, whose arguments have been checked. */
void FS_OBSERVER(set)(fs_observer *o, const fs_real *values, const fs_real *spread);

void FS_OBSERVER(predict)(fs_observer *o, const fs_passage *passage);

/* Takes in this sample's measurements, and fills in all of `report` but the estimate itself. */
void FS_OBSERVER(correct)(fs_observer *o, const fs_real *y, const fs_real *parameters,
                          const fs_timer *timer, FS_PUBLIC(estimate) * report);

void FS_OBSERVER(read)(const fs_observer *o, fs_real *values);

#endif
