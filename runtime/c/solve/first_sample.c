/* What the first input of a plan does to the plant, whatever the rest of the plan believes.
 *
 * The input is held for FS_ACTING samples, which is 1 unless the model has a dead time or is
 * discrete. A row is read only as long as no later input has a say in it: see fs_row_decided. */
#include "solve.h"

/* Whether a row is a hard limit that the first input decides at this sample. */
static int fs_is_decided(const fs_ocp *ocp, int row, int sample) {
    const int end = ocp->tree.horizon;
    if (ocp->soft[row] > 0.0 || fs_holds_input(row) || sample > fs_row_decided[row] ||
        (sample == 0 && !fs_row_on_input[row]) || (FS_SHRINKING && sample > end))
        return 0;
#if FS_SPANS
    const int last = fs_row_last[row] < 0 ? end - 1 : fs_row_last[row];
    if (sample < fs_row_first[row] || sample > last)
        return 0;
#endif
    return !fs_row_final[row] || (sample == end && !FS_GRID && !FS_DURATION);
}

/* A value that is not a number counts as beyond every limit. */
static void fs_read_lanes(fs_workspace *w, const int *branch, int sample, fs_sample_check *check) {
    fs_model_work *model = &w->model;
    if (FS_NG > 0) {
        memset(model->mu, 0, sizeof model->mu);
        fs_model_rows(model->integrator.v, model->integrator.theta, model->mu, model->value,
                      model->slope, model->curvature);
    }
    for (int row = FS_NU; row < FS_LIMITS; row++) {
        if (!fs_is_decided(w->ocp, row, sample))
            continue;
        const fs_lane values = FS_NG == 0 || row < FS_NB ? model->integrator.v[fs_bounded[row]]
                                                         : model->value[row - FS_NB];
        for (int side = 0; side < 2 * (FS_NR > 1 ? FS_LANES : 1); side++) {
            const int upper = side % 2, lane = side / 2;
            const fs_real limit = fs_user_limit(w->ocp, row, upper), value = FS_LANE(values, lane);
            const fs_real excess = isnan(value) ? INFINITY : upper ? value - limit : limit - value;
            if (excess > check->excess && isfinite(limit) &&
                (fs_row_realisation[row] < 0 || fs_row_realisation[row] == branch[lane]))
                *check = (fs_sample_check){excess, row, upper, sample, branch[lane], check->error};
        }
    }
}

FS_INTERNAL FS_APART fs_sample_check fs_check_first_sample(fs_workspace *w) {
    const fs_ocp *ocp = w->ocp;
    const fs_real *v = w->trial->point[0].v;
    const int branches = ocp->tree.node[0].children;
    fs_sample_check check = {-INFINITY, 0, 0, 0, FS_NOMINAL, {0.0, 1, 0}};
    for (int first = 0; first < branches; first += FS_LANES) {
        int branch[FS_LANES];
        for (int l = 0; l < FS_LANES; l++) { /* spare lanes repeat the first */
            branch[l] = ocp->tree.node[1 + (first + l < branches ? first + l : first)].realisation;
            fs_gather(w, l, v, 0, branch[l]);
        }
        fs_reach_root(w, v, &check.error);
        fs_read_lanes(w, branch, 0, &check);
        for (int sample = 1; sample <= FS_ACTING; sample++) {
            const int last = sample == ocp->tree.horizon;
            fs_advance_lanes(w, last ? 1.0 - FS_OVERRUN(ocp) : 1.0, &check.error);
            fs_enter_stage(w, sample);
            fs_read_lanes(w, branch, sample, &check);
        }
    }
    return check;
}
