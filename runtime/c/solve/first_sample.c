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
                *check = (fs_sample_check){.excess = excess,
                                           .row = row,
                                           .upper = upper,
                                           .stage = sample,
                                           .branch = branch[lane],
                                           .error = check->error,
                                           .given = sample < fs_row_decided[row]};
        }
    }
}

#if FS_BETWEEN && FS_KEPT_BETWEEN
/* The verifier reads this many parabolas in each of the plan's pieces, which is four times as many
 * as the plan has. Each half of one gets all the substeps of a stage. */
#define FS_FINE_PARABOLAS 2

/* The largest value of the parabola through three evenly spaced ones, between the outer two. */
FS_INLINE fs_real fs_peak(fs_real a, fs_real b, fs_real c) {
    const fs_real slope = (c - a) / 2.0, bend = 2.0 * b - a - c;
    return fabs(slope) < bend ? b + slope * slope / (2.0 * bend) : fs_max(b, fs_max(a, c));
}

/* Moves work->within on by this share of a sample, and reads the followed limits there. */
static void fs_flow_on(fs_model_work *work, fs_real share) {
    fs_integrator *in = &work->integrator;
    if (FS_DURATION)
        in->v[FS_NU - 1] = fs_splat(FS_SAMPLE_DURATION);
    fs_flow(in, share);
    memcpy(in->v + FS_NU, in->y, sizeof in->y);
    memcpy(work->within + FS_NU, in->y, sizeof in->y);
    fs_model_followed(work->within, in->theta, work->mu, work->value, work->slope, work->curvature);
}

/* Judges the limits that hold between the samples by three consecutive values of each. */
static void fs_read_peaks(const fs_ocp *ocp, fs_lane values[3][FS_KEPT_BETWEEN], const int *branch,
                          int sample, int opening, fs_sample_check *check) {
    for (int k = 0; k < FS_KEPT_BETWEEN; k++)
        for (int side = 0; side < 2 * (FS_NR > 1 ? FS_LANES : 1); side++) {
            const int upper = side % 2, lane = side / 2, first = fs_followed[k];
            const int row = first + (fs_row_realisation[first] < 0 ? 0 : branch[lane]);
            const fs_real sign = upper ? 1.0 : -1.0, limit = sign * fs_user_limit(ocp, row, upper);
            if (ocp->soft[row] > 0.0 || !isfinite(limit) ||
                (sample > 1 && sample > fs_row_decided[row]) ||
                (FS_SHRINKING && sample > ocp->tree.horizon))
                continue;
            const fs_real start = sign * FS_LANE(values[0][k], lane);
            const fs_real peak = fs_peak(start, sign * FS_LANE(values[1][k], lane),
                                         sign * FS_LANE(values[2][k], lane));
            const fs_real excess = isnan(peak) ? INFINITY : peak - limit;
            const int given =
                sample < fs_row_decided[row] || (opening && peak == start && !fs_followed_opens[k]);
            if (excess > check->excess)
                *check = (fs_sample_check){excess,       row,          upper, sample - 1,
                                           branch[lane], check->error, given};
        }
}

/* Reads them over the sample that the lanes are about to run, and leaves the lanes as they were. */
static FS_COMPACT void fs_read_between(fs_workspace *w, const int *branch, int sample,
                                       fs_real length, fs_sample_check *check) {
    fs_model_work *work = &w->model;
    fs_lane start[FS_NV], values[3][FS_KEPT_BETWEEN];
    memcpy(start, work->integrator.v, sizeof start);
    memcpy(work->within, start, sizeof start);
    memset(work->mu, 0, sizeof work->mu);
    fs_flow_on(work, 0.0); /* the algebraic variables jump with the input */
    for (int n = 0; n < FS_FINE_PARABOLAS * (FS_STAGE_POINTS - 1); n++) {
        const fs_real *piece = fs_between_share + n / FS_FINE_PARABOLAS;
        for (int m = 0; m < 3; m++) {
            if (m > 0)
                fs_flow_on(work, length * (piece[1] - piece[0]) / (2 * FS_FINE_PARABOLAS));
            memcpy(values[m], work->value, sizeof values[m]);
        }
        fs_read_peaks(w->ocp, values, branch, sample, sample == 1 && n == 0, check);
    }
    memcpy(work->integrator.v, start, sizeof start);
}
#endif

FS_INTERNAL FS_COMPACT fs_sample_check fs_check_first_sample(fs_workspace *w) {
    const fs_ocp *ocp = w->ocp;
    const fs_real *v = w->trial->point[0].v;
    const int branches = ocp->tree.node[0].children;
    fs_sample_check check = {.excess = -INFINITY, .branch = FS_NOMINAL, .error = {0.0, 1, 0}};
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
            const fs_real length = last ? 1.0 - FS_OVERRUN(ocp) : 1.0;
#if FS_BETWEEN && FS_KEPT_BETWEEN
            fs_read_between(w, branch, sample, length, &check);
#endif
            fs_advance_lanes(w, length, &check.error);
            fs_enter_stage(w, sample);
            fs_read_lanes(w, branch, sample, &check);
        }
    }
    return check;
}
