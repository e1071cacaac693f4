/* The input when the search has failed: that of the known plan which crosses the limits least. */
#include "solve.h"

FS_INTERNAL void fs_safe_input(fs_workspace *w, int has_earlier, fs_real *v) {
    if (!has_earlier) {
        fs_start_cold(w, FS_AT_ROOT, 0);
    } else if (!fs_stabilised_rollout(w, 0.0)) { /* derivatives may be what failed */
        fs_rollout(w, FS_OPEN_LOOP, INFINITY);
        fs_keep_even_unpriced(w, w->trial);
    }
    for (fs_guide guide = FS_UNDER_LAW; guide <= FS_STEADY && !fs_late(&w->qp.timer); guide++) {
        fs_rollout(w, guide, INFINITY);
        fs_keep_even_unpriced(w, w->trial);
    }
    if (w->best.kind != FS_NO_PLAN)
        memcpy(v, w->best.point[0].v, FS_NU * sizeof *v);
}
