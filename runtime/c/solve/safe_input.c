/* The input without a good plan. After a failure it is that of the known plan which crosses the
 * limits least. After an early stop it is the plan's, moved if that keeps its own sample safe. */
#include "solve.h"

#define FS_FILTER_STEPS 3                    /* bounds the work after the budget has ended */
#define FS_INPUT_PROBE FS_EITHER(1e-6, 1e-3) /* the step of a finite difference */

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

/* One projected gradient step of Polyak's length on the first sample's excess. Its slopes are
 * differences, so they see all that the verifier sees. Returns the new excess. */
static fs_real fs_lessen_excess(fs_workspace *w, fs_real excess) {
    const fs_ocp *ocp = w->ocp;
    fs_real *v = w->trial->point[0].v, slope[FS_NI];
    for (int j = 0; j < FS_NI; j++) {
        const fs_real kept = v[j], move = kept < ocp->upper[j] ? FS_INPUT_PROBE : -FS_INPUT_PROBE;
        v[j] += move;
        slope[j] = (fs_check_first_sample(w).excess - excess) / move;
        v[j] = kept;
        if (slope[j] > 0.0 ? kept <= ocp->lower[j] : kept >= ocp->upper[j])
            slope[j] = 0.0;
    }
    const fs_real length = excess / fs_dot(FS_NI, slope, slope);
    if (!isfinite(length))
        return INFINITY;
    fs_add(FS_NI, -length, slope, v);
    fs_clamp_inputs(ocp, v);
    return fs_check_first_sample(w).excess;
}

FS_INTERNAL FS_COMPACT void fs_filter_input(fs_workspace *w, const fs_sample_check *check) {
    fs_real planned[FS_NI], excess = check->excess;
    if (check->given || !(excess > fs_limit_tolerance(w)))
        return;
    memcpy(planned, w->trial->point[0].v, sizeof planned);
    for (int k = 0; k < FS_FILTER_STEPS && excess > fs_limit_tolerance(w) && isfinite(excess); k++)
        excess = fs_lessen_excess(w, excess);
    if (!(excess <= fs_limit_tolerance(w))) {
        memcpy(w->trial->point[0].v, planned, sizeof planned);
        return;
    }
    w->result.violation = fs_max(excess, 0.0);
    w->result.fault = FS_NAMED(FAULT_NONE);
}
