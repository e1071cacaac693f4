/* The rows that keep limits between the nodes.
 *
 * The limits in fs_followed are read at points along an edge: first at FS_STAGE_POINTS shares of
 * the stage, and then, on the root's edges alone, at shares of the sample for which the input is
 * really held. A row is a weighted sum of one limit's values at three consecutive points. Most rows
 * are control points of the parabola through those values, which lies in their convex hull. */
#ifndef FS_BETWEEN_H
#define FS_BETWEEN_H

#include "workspace.h"

/* The weight of a point in row j of a branch. */
FS_INLINE fs_real fs_point_weight(int j, int at_root, int point) {
    const int k = point - fs_between_point[j];
    return k >= 0 && k < 3 ? fs_between_weight[3 * (2 * j + at_root) + k] : 0.0;
}

/* Reads the followed limits into work->value, with their derivatives, at a point of the stage that
 * starts from the integrator's v. `length` is the share of the stage that is run. */
FS_INTERNAL void fs_read_point(const fs_ocp *ocp, fs_model_work *work, int point, fs_real length);

/* Adds the rows of the edges that lead to these nodes to their parents. The integrator holds the
 * edges' starts. */
FS_INTERNAL void fs_evaluate_between(fs_workspace *w, fs_iterate *it, fs_model_work *work,
                                     const int *nodes, int count, fs_real length, fs_order order);

#endif
