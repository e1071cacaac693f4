/* The estimator's model: its dynamics, its sensors and its bounds. */
#ifndef FS_LINEARISE_H
#define FS_LINEARISE_H

#include "../model/integrator.h"
#include "belief.h"
#include "observer.h"

enum { FS_REPORTED = FS_NAMED(NE) };

typedef struct {
    fs_integrator integrator;
    fs_lane reading[FS_SENSORS], slope[FS_SOME(FS_SENSE_SLOPES)];
#if FS_WINDOW
    fs_lane residual[FS_SENSORS], curvature[FS_SOME(FS_SENSE_CURVATURES)];
#endif
} fs_lanes;

/* A bound from fs_walls or fs_limits, scaled. */
FS_INLINE fs_real fs_scaled_bound(const fs_real *bounds, int upper, int j) {
    return (bounds[upper * FS_ND + j] - fs_offset[j]) / fs_scale[j];
}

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
FS_INTERNAL void fs_bend(fs_lanes *work, const fs_sample *sample, const fs_real *lambda);
#endif

#endif
