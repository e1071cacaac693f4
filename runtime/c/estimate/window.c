/* One sample of the moving horizon: the fit, its covariance, and which bounds still hold. */
#include "window.h"

#define FS_CONVINCING 3.0 /* standard deviations beyond a limit that show the plant beyond it */
#define FS_LEAST_UNIT 1e-6

FS_INTERNAL void fs_restore_bounds(fs_window *window) {
    for (int upper = 0; upper < 2; upper++)
        for (int j = 0; j < FS_ND; j++)
            window->bound[upper][j] = fs_scaled_bound(fs_limits, upper, j);
}

/* A limit that is no wall gives way for good, once the belief without bounds lies well beyond it.
 * Returns whether one did. */
static int fs_give_way(fs_window *window, const fs_belief *unbounded) {
    int any = 0;
    for (int upper = 0; upper < 2; upper++)
        for (int j = 0; j < FS_REPORTED; j++) {
            fs_real *bound = &window->bound[upper][j];
            const fs_real beyond = (upper ? 1.0 : -1.0) * (unbounded->x[j] - *bound);
            if (beyond > 0.0 && beyond > FS_CONVINCING * fs_deviation(unbounded, j) &&
                isinf(fs_walls[upper * FS_ND + j])) {
                *bound = fs_walls[upper * FS_ND + j];
                any = 1;
            }
        }
    return any;
}

/* Whether a cost is more than the noise explains: twice the cost is about chi-squared. */
static int fs_is_poor(const fs_sample *samples, int count, fs_real cost) {
    fs_real readings = 0.0;
    for (int k = 0; k < count; k++)
        for (int i = 0; i < FS_SENSORS; i++)
            readings += !isnan(samples[k].y[i]);
    return 2.0 * cost > readings + FS_CONVINCING * sqrt(2.0 * readings);
}

/* Makes the samples a simulation from the first one, moved a deviation away from the bounds that
 * are nearer than that. Returns 0, and changes nothing, if there are none. */
static int fs_start_within(fs_window *window, fs_lanes *work, fs_sample *samples, int count) {
    int moved = 0;
    for (int j = 0; j < FS_REPORTED; j++) {
        const fs_real lower = window->bound[0][j], upper = window->bound[1][j];
        const fs_real room = fs_min(fs_deviation(&window->arrival, j), (upper - lower) / 2.0);
        const fs_real inside = fs_clamp(samples->x[j], lower + room, upper - room);
        moved |= inside != samples->x[j];
        samples->x[j] = inside;
    }
    for (int k = 0; moved && k < count; k++)
        memset(samples[k].w, 0, sizeof samples[k].w);
    if (moved)
        fs_simulate_window(window, work, samples, count);
    return moved;
}

/* Near a bound the slopes may vanish, as a reaction's do where a reactant runs out, and
 * Gauss-Newton steps then stay there. So a poor fit near one is tried again from further inside. */
static fs_real fs_best_fit(fs_window *window, fs_lanes *work, fs_sample *samples, int count) {
    for (int k = 0; k < count; k++)
        for (int j = 0; j < FS_ND; j++)
            samples[k].x[j] = fs_clamp(samples[k].x[j], window->bound[0][j], window->bound[1][j]);
    const fs_real first = fs_fit(window, work, samples, count);
    if (!fs_is_poor(samples, count, first) || fs_late(&window->qp.timer))
        return first;
    for (int k = 0; k < count; k++) {
        memcpy(window->first_fit[k].x, samples[k].x, sizeof samples[k].x);
        memcpy(window->first_fit[k].w, samples[k].w, sizeof samples[k].w);
    }
    if (!fs_start_within(window, work, samples, count))
        return first;
    const fs_real second = fs_fit(window, work, samples, count);
    if (isinf(first) || (second <= first && !fs_late(&window->qp.timer)))
        return second;
    for (int k = 0; k < count; k++) {
        memcpy(samples[k].x, window->first_fit[k].x, sizeof samples[k].x);
        memcpy(samples[k].w, window->first_fit[k].w, sizeof samples[k].w);
    }
    return fs_fit(window, work, samples, count);
}

FS_INTERNAL int fs_refine(fs_window *window, fs_lanes *work, fs_sample *samples, int count,
                          fs_belief *belief, fs_wide wide) {
    fs_sample *last = &samples[count - 1];
    for (int j = 0; j < FS_ND; j++)
        window->unit[j] = fs_max(fs_deviation(belief, j), FS_LEAST_UNIT);
    memset(samples->w, 0, sizeof samples->w);
    fs_give_way(window, belief);
    do { /* at most once more for each bound */
        if (isinf(fs_best_fit(window, work, samples, count)))
            return 0;
        *belief = window->arrival;
        for (int k = 0; k < count; k++) {
            fs_weigh_in(belief, &samples[k]);
            if (k + 1 < count)
                fs_propagate(belief, &samples[k], fs_noise, wide);
        }
    } while (fs_give_way(window, belief));
    memcpy(belief->x, last->x, sizeof belief->x);
    return 1;
}
