/* The tail: the stages of the longest horizon that a short plan leaves out.
 *
 * A short horizon is a prefix of the long one, so a short solve leaves the tail's matrices and
 * factors as they were. Only its iterate, and the leaves' own stage, the seam, are kept apart. */
#ifndef FS_TAIL_H
#define FS_TAIL_H

#include "../ocp/iterate.h"
#include "../qp/qp.h"

#define FS_SEAM FS_NAMED(MIN_HORIZON)

typedef struct {
    fs_qp_node node;
    fs_factor factor;
    fs_qp_step step;
    fs_real drift;
    fs_point leaf; /* of the last short plan */
} fs_seam_node;

typedef struct {
    fs_iterate whole; /* `now`, while the short problem is solved */
    fs_seam_node seam[FS_TAIL_WIDTH];
    fs_real value; /* the expected cost from the seam on */

} fs_tail;

#endif
