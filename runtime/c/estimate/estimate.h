/* What both estimators work with: samples, the model linearised at them, and beliefs.
 *
 * x is scaled, and has FS_ND elements: the plant's states, the drifting parameters, the delayed
 * values, and last FS_WHITE uncertain parameters, which are drawn anew at each sample. A reading is
 * in standard deviations of its sensor. */
#ifndef FS_ESTIMATE_H
#define FS_ESTIMATE_H

#include "../model/integrator.h"
#include "observer.h"

enum { FS_REPORTED = FS_NAMED(NE), FS_ALGEBRAICS = FS_NA };

typedef struct {
    double x[FS_ND], z[FS_SOME(FS_ALGEBRAICS)]; /* where it is linearised; z is a guess */
    double w[FS_ND];                            /* the noise that led here, in a window's fit */
    double y[FS_SENSORS];                       /* NaN if not measured */
    double input[FS_NAMED(NU)], parameters[FS_SOME(FS_NAMED(NP))]; /* as the sensors were read */
    fs_passage passage;                                            /* to the next sample */
    double reading[FS_SENSORS], C[FS_SENSORS][FS_ND];
    double next[FS_ND], A[FS_ND][FS_ND], next_z[FS_SOME(FS_ALGEBRAICS)];
} fs_sample;

/* A mean, and the covariance S S' by its lower triangular factor, which no rounding can make
 * indefinite. */
typedef struct {
    double x[FS_ND], S[FS_ND][FS_ND];
} fs_belief;

typedef struct {
    fs_integrator integrator;
    fs_lane reading[FS_SENSORS], slope[FS_SOME(FS_SENSE_SLOPES)];
#if FS_WINDOW
    fs_lane residual[FS_SENSORS], curvature[FS_SOME(FS_SENSE_CURVATURES)];
#endif
} fs_lanes;

typedef double fs_wide[FS_ND][2 * FS_ND]; /* room for a factor and the noise beside it */

/* A bound from fs_walls or fs_limits, scaled. */
FS_INLINE double fs_scaled_bound(const double *bounds, int upper, int j) {
    return (bounds[upper * FS_ND + j] - fs_offset[j]) / fs_scale[j];
}

/* ---- linearise.c ---- */

/* Computes `next` and `next_z` of these samples, and with FS_JACOBIAN also A. */
FS_INTERNAL void fs_carry(fs_lanes *work, fs_sample *samples, int count, fs_order order);

/* The same with A for one sample, in as many substeps as that needs. */
FS_INTERNAL void fs_carry_accurately(fs_lanes *work, fs_sample *sample);

/* Computes `reading` and C of these samples. */
FS_INTERNAL void fs_sense(fs_lanes *work, fs_sample *samples, int count);

#if FS_WINDOW
/* Leaves in the integrator's H the lower triangle of the Hessian of lambda'next + the readings
 * times their residuals. It only shapes steps, so it takes the late input for the whole sample, and
 * leaves out how z bends the readings. `lambda` is NULL for the last sample. */
FS_INTERNAL void fs_bend(fs_lanes *work, const fs_sample *sample, const double *lambda);
#endif

/* ---- belief.c: the Kalman filter, on the model as a sample holds it ---- */

/* The standard deviation of element j. */
FS_INTERNAL double fs_deviation(const fs_belief *belief, int j);

/* That of a sensor's innovation. */
FS_INTERNAL double fs_expected_miss(const fs_belief *belief, const double *slopes);

/* Adds independent noise of these standard deviations. */
FS_INTERNAL void fs_blur(fs_belief *belief, const double *noise, fs_wide wide);

/* Takes in the sample's measurements. */
FS_INTERNAL void fs_weigh_in(fs_belief *belief, const fs_sample *sample);

/* Moves on to the next sample. */
FS_INTERNAL void fs_propagate(fs_belief *belief, const fs_sample *sample, const double *noise,
                              fs_wide wide);

#endif
