/* The estimator from sample to sample. It is an extended Kalman filter, whose correction a moving
 * horizon refines if there is one. */
#include "../base/snapshot.h"
#include "linearise.h"
#if FS_WINDOW
#include "window.h"
#endif

#define FS_KEPT FS_SOME(FS_WINDOW)
#define FS_ABSURD 1e6    /* standard deviations; the gate, if the user has set none */
#define FS_LOCKED_OUT 10 /* rejections in a row, after which the model is doubted instead */

struct FS_OBSERVER(memory) {
    fs_lanes work;
    fs_belief belief, prior; /* about the last sample, now and before its measurements */
    fs_sample sample[FS_KEPT];
    int count;
    int lost; /* the model failed on the way to the last sample */
    int rejections[FS_SENSORS];
    fs_wide wide;
#if FS_WINDOW
    fs_window window;
#endif
};

size_t FS_OBSERVER(bytes)(size_t lanes) {
    size_t bytes = sizeof(fs_observer) - sizeof(fs_lanes);
#if FS_WINDOW
    bytes -= (size_t)(FS_MAX_NODES * fs_packing_saves(lanes));
#endif
    return bytes + fs_bytes_with_lanes(sizeof(fs_lanes), lanes, 1);
}

fs_observer *FS_OBSERVER(make)(void *memory) {
    fs_observer *o = memset(memory, 0, sizeof *o);
#if FS_WINDOW
    fs_tree_build(&o->window.tree, 0, NULL, 0);
    o->window.qp.tree = &o->window.tree;
    o->window.qp.barrier = o->window.barriers;
#endif
    return o;
}

void FS_OBSERVER(copy)(void *to, const void *from, int saving) {
#if FS_WINDOW
    static const fs_gap gaps[] = {FS_GAP(fs_observer, window.qp.tree),
                                  FS_GAP(fs_observer, window.qp.timer),
                                  FS_GAP(fs_observer, window.qp.barrier)};
    fs_copy_around(to, from, sizeof(fs_observer), gaps, sizeof gaps / sizeof gaps[0], saving);
#else
    fs_copy_around(to, from, sizeof(fs_observer), NULL, 0, saving);
#endif
}

FS_INLINE fs_sample *fs_latest(fs_observer *o) {
    return &o->sample[o->count - 1];
}

/* Keeps the belief within the walls, and makes it the latest sample's point. */
static void fs_settle_belief(fs_observer *o) {
    for (int j = 0; j < FS_ND; j++)
        fs_latest(o)->x[j] = o->belief.x[j] = fs_clamp(
            o->belief.x[j], fs_scaled_bound(fs_walls, 0, j), fs_scaled_bound(fs_walls, 1, j));
}

static void fs_forget_readings(fs_sample *sample) {
    memset(sample->w, 0, sizeof sample->w);
    for (int i = 0; i < FS_SENSORS; i++)
        sample->y[i] = NAN;
}

/* Lets the belief stand for all that has been measured. */
static void fs_empty_window(fs_observer *o) {
    memmove(o->sample, fs_latest(o), sizeof(fs_sample));
    o->count = 1;
    fs_forget_readings(o->sample);
    fs_settle_belief(o);
#if FS_WINDOW
    o->window.arrival = o->belief;
#endif
}

static int fs_is_sound(const fs_belief *belief) {
    int sound = 1;
    for (int j = 0; j < FS_ND; j++)
        sound &= isfinite(fs_scale[j] * belief->x[j]) &&
                 isfinite(fs_scale[j] * fs_scale[j] * fs_dot(FS_ND, belief->S[j], belief->S[j]));
    return sound;
}

/* Makes the sample's model hold element j still. */
static void fs_hold_still(fs_sample *sample, int j) {
    sample->next[j] = sample->x[j];
    memset(sample->A[j], 0, sizeof sample->A[j]);
    sample->A[j][j] = 1.0;
}

/* Holds what the model gives no number for. Returns whether there was any such thing. */
static int fs_hold_undefined(fs_sample *sample) {
    int any = 0;
    for (int j = 0; j < FS_ND; j++) {
        const fs_real next = sample->next[j];
        if (isfinite(next) && fs_all_finite(FS_ND, sample->A[j]))
            continue;
        fs_hold_still(sample, j);
        sample->next[j] = isfinite(next) ? next : sample->x[j];
        any |= !isfinite(next); /* a slope may be infinite on the edge of the model's domain */
    }
    return any;
}

void FS_OBSERVER(start)(fs_observer *o, const fs_real *drifting, const fs_passage *before) {
    static const fs_real no_noise[FS_ND];
    fs_sample *sample = o->sample;
    memset(&o->belief, 0, sizeof o->belief);
    memset(o->rejections, 0, sizeof o->rejections);
    o->work.integrator.refinements = o->lost = 0;
    o->count = 1;
    for (int j = 0; j < FS_ND; j++) {
        const int drifts = j >= FS_NAMED(NX) && j < FS_REPORTED;
        o->belief.x[j] =
            drifts ? (drifting[j - FS_NAMED(NX)] - fs_offset[j]) / fs_scale[j] : fs_first[j];
        o->belief.S[j][j] = fs_spread[j];
    }
    for (int j = 0; j < FS_ALGEBRAICS; j++)
        sample->z[j] = fs_first[FS_ND + j];
    memcpy(sample->input, before->late, sizeof sample->input);
    sample->passage = *before;
    for (int pass = FS_REPORTED; pass < FS_ND - FS_WHITE; pass++) {
        fs_settle_belief(o);
        fs_carry(&o->work, sample, 1, FS_JACOBIAN);
        fs_hold_undefined(sample);
        for (int j = 0; j < FS_ND; j++)
            if (j < FS_REPORTED || j >= FS_ND - FS_WHITE)
                fs_hold_still(sample, j);
        fs_propagate(&o->belief, sample, no_noise, o->wide);
    }
    fs_empty_window(o);
#if FS_WINDOW
    fs_restore_bounds(&o->window);
#endif
}

void FS_OBSERVER(set)(fs_observer *o, const fs_real *values, const fs_real *spread) {
    fs_real added[FS_ND] = {0.0};
    for (int j = 0; j < FS_REPORTED; j++) {
        if (values && !isnan(values[j]))
            o->belief.x[j] = (values[j] - fs_offset[j]) / fs_scale[j];
        if (spread && !isnan(spread[j])) {
            memset(o->belief.S[j], 0, sizeof o->belief.S[j]);
            added[j] = spread[j] / fs_scale[j];
        }
    }
    fs_blur(&o->belief, added, o->wide);
    fs_empty_window(o);
}

void FS_OBSERVER(predict)(fs_observer *o, const fs_passage *passage) {
    fs_sample *from = fs_latest(o);
    fs_real z[FS_SOME(FS_ALGEBRAICS)];
    from->passage = *passage;
    fs_carry_accurately(&o->work, from);
    const int irregular = !fs_all_finite(FS_ND * FS_ND, (const fs_real *)from->A);
    o->lost = fs_hold_undefined(from);
    memcpy(z, fs_all_finite(FS_ALGEBRAICS, from->next_z) ? from->next_z : from->z, sizeof z);
    o->prior = o->belief;
    fs_propagate(&o->belief, from, fs_noise, o->wide);
    if (!fs_is_sound(&o->belief)) { /* an unstable plant has gone unmeasured for very long */
        o->belief = o->prior;
        o->lost = 1;
    }
#if FS_WINDOW
    if (o->count == FS_WINDOW) { /* the filter takes over the oldest sample, as it was fitted */
        fs_weigh_in(&o->window.arrival, o->sample);
        fs_propagate(&o->window.arrival, o->sample, fs_noise, o->wide);
        memmove(o->sample, o->sample + 1, (FS_WINDOW - 1) * sizeof(fs_sample));
    } else {
        o->count++;
    }
#endif
    memcpy(fs_latest(o)->z, z, sizeof z);
    memcpy(fs_latest(o)->input, passage->late, sizeof passage->late);
    fs_forget_readings(fs_latest(o));
    fs_settle_belief(o);
    if (o->lost || irregular) /* no fit could cross that sample */
        fs_empty_window(o);
}

/* A sensor that goes on disagreeing, by no more than the plant could have moved, may be right. The
 * estimate is then made as unsure as a large change, so that it can follow. */
static int fs_reconsider(fs_observer *o, int i, fs_real miss) {
    fs_real added[FS_ND] = {0.0};
    const fs_real *slopes = fs_latest(o)->C[i];
    if (FS_GATE == 0.0 || o->rejections[i] < FS_LOCKED_OUT ||
        !(fabs(miss) <= FS_GATE * sqrt(fs_dot(FS_ND, slopes, slopes))))
        return 0;
    for (int j = 0; j < FS_ND - FS_WHITE; j++)
        added[j] = 1.0;
    fs_blur(&o->belief, added, o->wide);
    return 1;
}

/* Puts the readings that pass the gate into the latest sample, and returns the status so far. */
static int fs_screen(fs_observer *o, const fs_real *y, FS_PUBLIC(estimate) * report) {
    fs_sample *sample = fs_latest(o);
    fs_real miss[FS_SENSORS];
    int status = FS_NAMED(PREDICTED), reopened = 0;
    for (int i = 0; i < FS_SENSORS; i++) {
        miss[i] = (y ? y[i] : NAN) / fs_sensor_noise[i] - sample->reading[i];
        if (fs_sensor_period[i] > 0.0 && isfinite(miss[i]))
            miss[i] = remainder(miss[i], fs_sensor_period[i]);
        reopened = reopened || fs_reconsider(o, i, miss[i]);
    }
    if (reopened) {
        fs_empty_window(o);
        sample = fs_latest(o);
    }
    for (int i = 0; i < FS_SENSORS; i++) {
        const fs_real spread = fs_expected_miss(&o->belief, sample->C[i]);
        int outcome = FS_NAMED(ESTIMATED);
        report->innovation[i] = fs_sensor_noise[i] * miss[i];
        report->innovation_spread[i] = fs_sensor_noise[i] * spread;
        report->rejected[i] = 0;
        if (!y || isnan(y[i]))
            continue;
        if (!isfinite(sample->reading[i] + spread)) {
            outcome = FS_NAMED(ESTIMATE_FAILED);
        } else if (fabs(miss[i]) <= (FS_GATE > 0.0 ? FS_GATE : FS_ABSURD) * spread) {
            sample->y[i] = sample->reading[i] + miss[i];
            o->rejections[i] = 0;
        } else {
            outcome = FS_NAMED(REJECTED);
            report->rejected[i] = 1;
            o->rejections[i] += o->rejections[i] < FS_LOCKED_OUT;
        }
        status = status == FS_NAMED(PREDICTED) || outcome > status ? outcome : status;
    }
    return status;
}

/* Whether the model can go on from the latest sample: its sensors, and a sample under its input. */
static int fs_can_go_on(fs_observer *o) {
    fs_sample *sample = fs_latest(o);
    int defined = 1;
    if (!FS_WINDOW)
        fs_sense(&o->work, sample, 1);
    for (int i = 0; i < FS_SENSORS; i++)
        defined &= isnan(sample->y[i]) || isfinite(sample->reading[i]);
    sample->passage.part = 0.0;
    memcpy(sample->passage.late, sample->input, sizeof sample->input);
    memcpy(sample->passage.parameters, sample->parameters, sizeof sample->parameters);
    fs_carry(&o->work, sample, 1, FS_VALUE);
    return defined && fs_all_finite(FS_ND, sample->next);
}

/* Returns 0 if the readings lead to no usable estimate. */
static int fs_take_in(fs_observer *o, const fs_timer *timer) {
    fs_weigh_in(&o->belief, fs_latest(o));
    if (!fs_is_sound(&o->belief))
        return 0;
#if FS_WINDOW
    o->window.qp.timer = *timer;
    if (timer->deadline > 0.0) /* the fit may be cut short, so it starts from the filter's answer */
        fs_settle_belief(o);
    if (!fs_refine(&o->window, &o->work, o->sample, o->count, &o->belief, o->wide) ||
        fs_out_of_passes(&o->window.qp.timer))
        return 0;
#endif
    (void)timer;
    fs_settle_belief(o);
    /* Where the model had failed already, any estimate is as good as the prediction. */
    return fs_is_sound(&o->belief) && (o->lost || fs_can_go_on(o));
}

void FS_OBSERVER(correct)(fs_observer *o, const fs_real *y, const fs_real *parameters,
                          const fs_timer *timer, FS_PUBLIC(estimate) * report) {
    int measured = 0;
    memcpy(fs_latest(o)->parameters, parameters, FS_NAMED(NP) * sizeof(fs_real));
    fs_sense(&o->work, fs_latest(o), 1);
    report->status = fs_screen(o, y, report);
    for (int i = 0; i < FS_SENSORS; i++)
        measured |= !isnan(fs_latest(o)->y[i]);
    o->prior = o->belief;
    if (measured && !fs_take_in(o, timer)) {
        o->belief = o->prior;
        fs_empty_window(o);
        report->status = FS_NAMED(ESTIMATE_FAILED);
    }
    if (o->lost)
        report->status = FS_NAMED(ESTIMATE_FAILED);
    for (int j = 0; j < FS_REPORTED; j++)
        for (int k = 0; k <= j; k++)
            fs_set_pair(&report->covariance[j * FS_REPORTED + k],
                        &report->covariance[k * FS_REPORTED + j],
                        fs_scale[j] * fs_scale[k] * fs_dot(FS_ND, o->belief.S[j], o->belief.S[k]));
}

void FS_OBSERVER(read)(const fs_observer *o, fs_real *values) {
    for (int j = 0; j < FS_REPORTED; j++) {
        /* Scaling rounds; an estimate that is within a bound is to be so in the user's units. */
        const fs_real x = o->belief.x[j];
        const int within =
            x >= fs_scaled_bound(fs_limits, 0, j) && x <= fs_scaled_bound(fs_limits, 1, j);
        const fs_real *bounds = within ? fs_limits : fs_walls;
        values[j] = fs_clamp(fs_offset[j] + fs_scale[j] * x, bounds[j], bounds[FS_ND + j]);
    }
}
