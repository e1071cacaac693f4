/* Newton steps on the window, with a line search on an exact penalty function. They do without
 * second derivatives for as long as that converges fast. Steps are in standard deviations, so the
 * tolerances hold for any sensor. */
#include "window.h"

#define FS_FIT_ITERATIONS 100
#define FS_FIT_TOLERANCE FS_EITHER(1e-5, 1e-2)
#define FS_FIT_GOOD_ENOUGH 0.1 /* for a fit that has stopped making progress */
#define FS_FIT_SLOW 0.3 /* a step that shrinks by less than this asks for second derivatives */
#define FS_FIT_HALVINGS 20
#define FS_FIT_ARMIJO 1e-4
#define FS_FIT_ROUNDING FS_EITHER(1e-13, 1e-5)
#define FS_BOUND_WEIGHT                                                                            \
    FS_EITHER(1e6, 1e3) /* the pull of a measurement that many deviations beyond a bound */
#define FS_BOUND_STIFFNESS FS_EITHER(1e11, 1e3)
#define FS_BOUND_RESOLUTION FS_EITHER(1e-9, 1e-4)

/* How element j of sample k's state depends on element m of its noise. */
FS_INLINE fs_real fs_noise_slope(const fs_window *window, int k, int j, int m) {
    return k == 0 ? window->arrival.S[j][m] : j == m ? fs_noise[j] : 0.0;
}

FS_INTERNAL void fs_simulate_window(const fs_window *window, fs_lanes *work, fs_sample *samples,
                                    int count) {
    for (int k = 1; k < count; k++) {
        fs_carry(work, &samples[k - 1], 1, FS_VALUE);
        for (int j = 0; j < FS_ND; j++)
            samples[k].x[j] = fs_clamp(samples[k - 1].next[j] + fs_noise[j] * samples[k].w[j],
                                       window->bound[0][j], window->bound[1][j]);
    }
}

/* Linearises the samples, and returns the cost; NaN if anything is not finite. */
static fs_real fs_measure_fit(fs_window *window, fs_lanes *work, fs_sample *samples, int count) {
    fs_real cost = 0.0;
    int finite = 1;
    fs_carry(work, samples, count - 1, FS_JACOBIAN);
    fs_sense(work, samples, count);
    for (int k = 0; k < count; k++) {
        const fs_sample *sample = &samples[k];
        cost += fs_dot(FS_ND, sample->w, sample->w);
        for (int i = 0; i < FS_SENSORS; i++)
            if (!isnan(sample->y[i])) {
                cost += (sample->y[i] - sample->reading[i]) * (sample->y[i] - sample->reading[i]);
                finite &= fs_all_finite(FS_ND, sample->C[i]);
            }
        for (int j = 0; j < FS_ND; j++) {
            const fs_real reached =
                k == 0 ? window->arrival.x[j] + fs_dot(FS_ND, window->arrival.S[j], sample->w)
                       : samples[k - 1].next[j] + fs_noise[j] * sample->w[j];
            window->at[k].defect[j] = (reached - sample->x[j]) / window->unit[j];
            finite &= isfinite(reached) && (k == 0 || fs_all_finite(FS_ND, samples[k - 1].A[j]));
        }
    }
    return finite ? cost / 2.0 : NAN;
}

static fs_real fs_fit_penalty(const fs_window *window, int count) {
    fs_real sum = 0.0;
    for (int k = 0; k < count; k++)
        for (int j = 0; j < FS_ND; j++)
            sum += window->at[k].penalty[j] * fabs(window->at[k].defect[j]);
    return sum;
}

/* The state's part of sample k's node: its measurements, its edge and its bounds. */
static void fs_pose_sample(fs_window *window, const fs_sample *samples, int k) {
    const fs_sample *sample = &samples[k];
    const fs_real *unit = window->unit;
    fs_qp_node *node = &window->qp.node[k + 1];
    for (int i = 0; i < FS_SENSORS; i++) {
        fs_real slopes[FS_ND];
        if (isnan(sample->y[i]))
            continue;
        for (int j = 0; j < FS_ND; j++)
            slopes[j] = sample->C[i][j] * unit[j];
        fs_add(FS_ND, sample->reading[i] - sample->y[i], slopes, node->q + FS_ND);
        for (int j = 0; j < FS_ND; j++)
            fs_add_to_row(node->H, FS_ND + j, FS_ND, slopes[j], slopes);
    }
    for (int j = 0; j < FS_ND; j++) {
        const fs_real inverse = 1.0 / unit[j];
        node->b[j] = window->at[k].defect[j];
        for (int m = 0; m < FS_ND; m++) {
            node->J[j][m] = fs_noise_slope(window, k, j, m) * inverse;
            node->J[j][FS_ND + m] = k == 0 ? 0.0 : samples[k - 1].A[j][m] * unit[m] * inverse;
        }
    }
    for (int row = FS_ND; row < FS_NROW; row++) {
        const int j = fs_bounded[row] - FS_ND;
        node->lower[row] = (window->bound[0][j] - sample->x[j]) / unit[j];
        node->upper[row] = (window->bound[1][j] - sample->x[j]) / unit[j];
    }
}

static void fs_pose_window(fs_window *window, const fs_sample *samples, int count) {
    for (int i = 0; i <= count; i++) {
        fs_qp_node *node = &window->qp.node[i];
        memset(node->H, 0, sizeof node->H);
        memset(node->q, 0, sizeof node->q);
        for (int j = 0; i < count && j < FS_ND; j++) {
            FS_ROW(node->H, j)[j] = 1.0;
            node->q[j] = samples[i].w[j];
        }
        for (int row = 0; row < FS_NROW; row++) {
            node->lower[row] = -INFINITY;
            node->upper[row] = INFINITY;
        }
        if (i > 0)
            fs_pose_sample(window, samples, i - 1);
        window->qp.factor[i].stale = 1;
    }
}

/* Adds the second derivatives of the model and the sensors, with the last QP's multipliers. */
static void fs_add_bends(fs_window *window, fs_lanes *work, const fs_sample *samples, int count) {
    for (int k = 0; k < count; k++) {
        fs_real lambda[FS_ND];
        for (int j = 0; k + 1 < count && j < FS_ND; j++)
            lambda[j] = window->qp.step[k + 2].lambda[j] / window->unit[j];
        fs_bend(work, &samples[k], k + 1 < count ? lambda : NULL);
        for (int j = 0; j < FS_ND; j++)
            for (int m = 0; m <= j; m++) {
                const fs_real bend = FS_LANE(work->integrator.H[j][m], 0);
                if (isfinite(bend))
                    fs_add_pair(window->qp.node[k + 1].H, FS_ND + j, FS_ND + m,
                                bend * window->unit[j] * window->unit[m]);
            }
    }
}

/* Solves the QP at the samples. Second derivatives are used only where they leave it convex. */
static int fs_solve_window(fs_window *window, fs_lanes *work, const fs_sample *samples, int count,
                           int exact) {
    fs_pose_window(window, samples, count);
    if (exact) {
        fs_add_bends(window, work, samples, count);
        if (fs_qp_solve(&window->qp, 0.0, 0, FS_IF_CONVEX) && window->qp.shift == 0.0)
            return 1;
        fs_pose_window(window, samples, count);
    }
    return fs_qp_solve(&window->qp, 0.0, 0, FS_WHATEVER_IT_TAKES);
}

/* Notes where the step begins, and lifts the penalties above its multipliers. Returns its size. */
static fs_real fs_begin_step(fs_window *window, const fs_sample *samples, int count,
                             fs_real *slope) {
    fs_real size = 0.0;
    *slope = 0.0;
    for (int i = 0; i <= count; i++) {
        *slope += fs_dot(FS_NV, window->qp.node[i].q, window->qp.step[i].d);
        size = fs_max(size, fs_norm(FS_NV, window->qp.step[i].d));
    }
    for (int k = 0; k < count; k++) {
        memcpy(window->at[k].x, samples[k].x, sizeof samples[k].x);
        memcpy(window->at[k].w, samples[k].w, sizeof samples[k].w);
        for (int j = 0; j < FS_ND; j++) {
            const fs_real need = 1.5 * fabs(window->qp.step[k + 1].lambda[j]) + FS_FIT_GOOD_ENOUGH;
            window->at[k].penalty[j] = fs_max(need, (window->at[k].penalty[j] + need) / 2.0);
        }
    }
    return size;
}

static void fs_move_samples(const fs_window *window, fs_sample *samples, int count,
                            fs_real length) {
    for (int k = 0; k < count; k++)
        for (int j = 0; j < FS_ND; j++) {
            const fs_real move = length * window->unit[j] * window->qp.step[k + 1].d[FS_ND + j];
            samples[k].w[j] = window->at[k].w[j] + length * window->qp.step[k].d[j];
            samples[k].x[j] =
                fs_clamp(window->at[k].x[j] + move, window->bound[0][j], window->bound[1][j]);
        }
}

/* The last step is too small to need the model: its values follow by their slopes. */
static void fs_finish_fit(const fs_window *window, fs_sample *samples, int count) {
    fs_move_samples(window, samples, count, 1.0);
    for (int k = 0; k < count; k++) {
        fs_real move[FS_ND];
        for (int j = 0; j < FS_ND; j++)
            move[j] = samples[k].x[j] - window->at[k].x[j];
        for (int i = 0; i < FS_SENSORS; i++)
            samples[k].reading[i] += fs_dot(FS_ND, samples[k].C[i], move);
        for (int j = 0; k + 1 < count && j < FS_ND; j++)
            samples[k].next[j] += fs_dot(FS_ND, samples[k].A[j], move);
    }
}

static void fs_begin_fit(fs_window *window, int count) {
    const fs_entry entry = {count, count + 1, count};
    fs_qp *qp = &window->qp;
    fs_tree_select(&window->tree, &entry);
    qp->elastic = FS_BOUND_WEIGHT;
    qp->last_shift = 0.0;
    for (int j = 0; j < FS_NV; j++)
        qp->unit[j] = qp->lightest = 1.0;
    for (int row = 0; row < FS_NROW; row++) {
        qp->weight[row] = row < FS_ND ? INFINITY : FS_BOUND_WEIGHT;
        qp->stiffness[row] = FS_BOUND_STIFFNESS;
        qp->resolution[row] = FS_BOUND_RESOLUTION;
    }
    memset(qp->step, 0, (size_t)(count + 1) * sizeof qp->step[0]);
    memset(window->at, 0, sizeof window->at);
}

/* Moves along the QP's step, and updates the cost. Returns 0 if no length will do. */
static int fs_search_line(fs_window *window, fs_lanes *work, fs_sample *samples, int count,
                          fs_real slope, fs_real *cost) {
    const fs_real penalty = fs_fit_penalty(window, count), merit = *cost + penalty;
    const fs_real ceiling = merit + FS_FIT_ROUNDING * (count + merit);
    fs_real length = 1.0;
    for (int halvings = 0; halvings < FS_FIT_HALVINGS; halvings++, length /= 2.0) {
        fs_move_samples(window, samples, count, length);
        /* A step along a curved valley is often good but for the gaps that it opens. */
        for (int closed = 0; closed < 2; closed++) {
            if (closed)
                fs_simulate_window(window, work, samples, count);
            window->qp.timer.passes += 1 + (uint32_t)closed;
            *cost = fs_measure_fit(window, work, samples, count);
            if (*cost + fs_fit_penalty(window, count) <=
                ceiling + FS_FIT_ARMIJO * length * fs_min(slope - penalty, 0.0))
                return 1;
        }
    }
    return 0;
}

FS_INTERNAL fs_real fs_fit(fs_window *window, fs_lanes *work, fs_sample *samples, int count) {
    fs_real size = INFINITY, slope;
    int exact = 0;
    fs_begin_fit(window, count);
    fs_real cost = fs_measure_fit(window, work, samples, count);
    for (int iteration = 0; iteration < FS_FIT_ITERATIONS && isfinite(cost); iteration++) {
        window->qp.timer.passes++; /* for the second derivatives, or the first values */
        if (fs_late(&window->qp.timer) || !fs_solve_window(window, work, samples, count, exact))
            return fs_late(&window->qp.timer) ? cost : INFINITY;
        const fs_real before = size;
        size = fs_begin_step(window, samples, count, &slope);
        exact |= size > FS_FIT_SLOW * before;
        if (size <= FS_FIT_TOLERANCE) {
            fs_finish_fit(window, samples, count);
            return cost;
        }
        if (!fs_search_line(window, work, samples, count, slope, &cost))
            break;
    }
    return isfinite(cost) && size <= FS_FIT_GOOD_ENOUGH ? cost : INFINITY;
}
