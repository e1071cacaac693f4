/* The moving horizon: the last samples, and the belief that stands for all before them.
 *
 *   minimise    sum of |w|^2 / 2 + |y - reading(x)|^2 / 2
 *   subject to  x = arrival.x + arrival.S w at the first sample,  x = next + noise w after it,
 *               lower <= x <= upper
 *
 * In the QP, sample k is node k + 1, and its w is the input of node k. The root has no state that
 * matters, so the first state is free. */
#ifndef FS_WINDOW_H
#define FS_WINDOW_H

#include "../qp/qp.h"
#include "linearise.h"

typedef struct {
    fs_belief arrival;
    fs_real bound[2][FS_ND]; /* in force, the lower first */
    fs_real unit[FS_ND];     /* of x in the QP: about its standard deviation */
    struct {
        fs_real x[FS_ND], w[FS_ND];            /* where the line search began */
        fs_real defect[FS_ND], penalty[FS_ND]; /* of the edge that leads here, in those units */
    } at[FS_WINDOW];
    struct {
        fs_real x[FS_ND], w[FS_ND];
    } first_fit[FS_WINDOW]; /* while a second start is tried */
    fs_tree tree;
    fs_qp qp;
    fs_barriers barriers;
} fs_window;

/* ---- fit.c ---- */

/* Makes the samples after the first a simulation under their noise, as far as the bounds allow. */
FS_INTERNAL void fs_simulate_window(const fs_window *window, fs_lanes *work, fs_sample *samples,
                                    int count);

/* Solves from the samples as they are, and leaves them linearised at the solution. Returns the
 * cost, or infinity if it finds no solution. Once it is late, it ends with what it has. */
FS_INTERNAL fs_real fs_fit(fs_window *window, fs_lanes *work, fs_sample *samples, int count);

/* ---- window.c ---- */

/* Puts all bounds back in force. */
FS_INTERNAL void fs_restore_bounds(fs_window *window);

/* Improves the filter's belief about the last sample. Returns 0 if that fails. */
FS_INTERNAL int fs_refine(fs_window *window, fs_lanes *work, fs_sample *samples, int count,
                          fs_belief *belief, fs_wide wide);

#endif
