/* The filter line search of Wächter and Biegler (2006), with second-order corrections. */
#include "interior.h"

FS_INLINE fs_real fs_objective(const fs_interior_state *ip, const fs_filter_point *point) {
    return point->cost + ip->barrier * point->logs;
}

static void fs_filter_add(fs_interior_state *ip) {
    const fs_real infeasibility = ip->current.infeasibility;
    const int at = ip->entries++ % FS_FILTER_SIZE;
    ip->filter_infeasibility[at] = (1.0 - FS_FILTER_MARGIN) * infeasibility;
    ip->filter_objective[at] = fs_objective(ip, &ip->current) - FS_FILTER_ARMIJO * infeasibility;
}

/* `slope` is that of the objective along the step. Adds to the filter if it passes for
 * the sake of feasibility. */
static int fs_filter_accepts(const fs_workspace *w, fs_interior_state *ip,
                             const fs_filter_point *trial, fs_real length, fs_real slope) {
    const fs_real before = fs_objective(ip, &ip->current), after = fs_objective(ip, trial);
    const fs_real infeasibility = ip->current.infeasibility;
    const fs_real rounding =
        FS_FILTER_ROUNDING * (w->ocp->tree.horizon + FS_OBJECTIVE_ROUNDINGS * fabs(before));
    if (!(trial->infeasibility <= ip->most_infeasibility) || !isfinite(after))
        return 0;
    for (int k = 0; k < ip->entries && k < FS_FILTER_SIZE; k++)
        if (trial->infeasibility >= ip->filter_infeasibility[k] + rounding &&
            after >= ip->filter_objective[k] + rounding)
            return 0;
    const int descends = slope < 0.0 && length * pow(-slope, FS_SWITCH_SLOPE) >
                                            pow(infeasibility, FS_SWITCH_INFEASIBILITY);
    const int armijo = after <= before + FS_FILTER_ARMIJO * length * slope + rounding;
    if (descends && (armijo || infeasibility <= ip->least_infeasibility))
        return armijo;
    if (trial->infeasibility > (1.0 - FS_FILTER_MARGIN) * infeasibility + rounding &&
        after > before - FS_FILTER_ARMIJO * infeasibility + rounding)
        return 0;
    fs_filter_add(ip);
    return 1;
}

/* Solves again with the nonlinearity that the rejected trial has shown, while that helps. */
static fs_real fs_correct_step(fs_workspace *w, fs_interior_state *ip, fs_real infeasibility) {
    const fs_real length = ip->longest, slope = ip->slope;
    for (int k = 0; k < FS_CORRECTIONS && !fs_late(&w->qp.timer); k++) {
        fs_load_correction(w, w->now);
        fs_restore_variables(w);
        const int solved = fs_newton_direction(w, ip, w->qp.shift);
        fs_save_variables(w);
        if (!solved)
            break;
        const fs_filter_point trial = fs_try_length(w, ip, ip->longest);
        if (fs_filter_accepts(w, ip, &trial, length, slope))
            return ip->longest;
        if (!(trial.infeasibility < FS_CORRECTION_DECREASE * infeasibility))
            break;
        infeasibility = trial.infeasibility;
    }
    return 0.0;
}

/* Undoes the steps that were tried. */
static void fs_go_back(fs_workspace *w) {
    fs_restore_variables(w);
    fs_evaluate(w, w->now, 0, w->ocp->tree.nodes, FS_GRADIENT);
}

static fs_real fs_acceptable_length(fs_workspace *w, fs_interior_state *ip) {
    fs_real length = ip->longest;
    fs_save_variables(w);
    fs_filter_point trial = fs_try_length(w, ip, length);
    if (fs_filter_accepts(w, ip, &trial, length, ip->slope))
        return length;
    if (trial.infeasibility >= ip->current.infeasibility && isfinite(trial.infeasibility) &&
        ip->defect_share == 1.0) {
        const fs_real corrected = fs_correct_step(w, ip, trial.infeasibility);
        if (corrected > 0.0)
            return corrected;
        fs_go_back(w);
        fs_load_qp(w);
        if (!fs_newton_direction(w, ip, w->qp.shift))
            return 0.0;
        fs_save_variables(w);
    }
    while ((length /= 2.0) * fs_max(ip->size, 1.0) >= FS_FILTER_LEAST_STEP &&
           !fs_late(&w->qp.timer)) {
        trial = fs_try_length(w, ip, length);
        if (fs_filter_accepts(w, ip, &trial, length, ip->slope))
            return length;
    }
    fs_go_back(w);
    return 0.0;
}

FS_INTERNAL fs_real fs_filter_search(fs_workspace *w, fs_interior_state *ip) {
    const fs_real length = fs_acceptable_length(w, ip);
    if (length > 0.0)
        fs_accept_length(w, ip, length);
    return length;
}
