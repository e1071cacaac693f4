/* How far the first input of a shortened plan is from the whole problem's.
 *
 * The plan with its continuation is a point of the whole problem. The residuals there, taken
 * through matrices from earlier samples, give a Newton step whose first input estimates the error.
 * This is the optimality level of Bock's multi-level iterations. The step is a whole QP, so limits
 * may become active or inactive in it. */
#include "solve.h"

/* An input without two bounds has no range, so its scale stands in. So it does for a wider one. */
FS_INLINE fs_real fs_input_range(const fs_ocp *ocp, int j) {
    return fs_clamp(ocp->upper[j] - ocp->lower[j], FS_RESOLUTION, 1.0);
}

FS_INTERNAL void fs_estimate_input_error(fs_workspace *w, int stages, fs_shortened *shortened) {
    fs_real size = 0.0;
    shortened->input_error = shortened->step = INFINITY;
    fs_measure(w, w->now);
    fs_load_qp(w);
    if (!isfinite(w->now->error) || !fs_timed_qp(w, 0.0, 0, FS_ACTIVE_SET_ONLY) ||
        w->qp.shift > FS_SINGULAR)
        return;
    const fs_prediction prediction = fs_predict_step(w);
    for (int i = 0; i < w->ocp->tree.first[stages + 1]; i++)
        size = fs_max(size, fs_active_norm(w->qp.step[i].d));
    if (prediction.violation > 0.0)
        return;
    shortened->input_error = 0.0;
    for (int j = 0; j < FS_NU; j++)
        shortened->input_error =
            fs_max(shortened->input_error, fabs(w->qp.step[0].d[j]) / fs_input_range(w->ocp, j));
    /* What a Newton step misses is of the second order, and grows with its matrices' drift. */
    shortened->input_error += size * (size + FS_CHECK_DRIFT);
    shortened->step = size;
    shortened->cost = w->now->cost + prediction.slope + fs_step_curvature(w);
}
