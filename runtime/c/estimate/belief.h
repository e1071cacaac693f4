/* Samples with the model linearised at them, and the Kalman filter on those.
 *
 * x is scaled, and has FS_ND elements: the plant's states, the drifting parameters, the delayed
 * values, and last FS_WHITE uncertain parameters, which are drawn anew at each sample. A reading is
 * in standard deviations of its sensor. */
#ifndef FS_BELIEF_H
#define FS_BELIEF_H

#include "passage.h"

enum { FS_ALGEBRAICS = FS_NA };

typedef struct {
    fs_real x[FS_ND], z[FS_SOME(FS_ALGEBRAICS)]; /* where it is linearised; z is a guess */
    fs_real w[FS_ND];                            /* the noise that led here, in a window's fit */
    fs_real y[FS_SENSORS];                       /* NaN if not measured */
    fs_real input[FS_NAMED(NU)], parameters[FS_SOME(FS_NAMED(NP))]; /* as the sensors were read */
    fs_passage passage;                                             /* to the next sample */
    fs_real reading[FS_SENSORS], C[FS_SENSORS][FS_ND];
    fs_real next[FS_ND], A[FS_ND][FS_ND], next_z[FS_SOME(FS_ALGEBRAICS)];
} fs_sample;

/* A mean, and the covariance S S' by its lower triangular factor, which no rounding can make
 * indefinite. */
typedef struct {
    fs_real x[FS_ND], S[FS_ND][FS_ND];
} fs_belief;

typedef fs_real fs_wide[FS_ND][2 * FS_ND]; /* room for a factor and the noise beside it */

/* The standard deviation of element j. */
FS_INTERNAL fs_real fs_deviation(const fs_belief *belief, int j);

/* That of a sensor's innovation. */
FS_INTERNAL fs_real fs_expected_miss(const fs_belief *belief, const fs_real *slopes);

/* Adds independent noise of these standard deviations. */
FS_INTERNAL void fs_blur(fs_belief *belief, const fs_real *noise, fs_wide wide);

/* Takes in the sample's measurements. */
FS_INTERNAL void fs_weigh_in(fs_belief *belief, const fs_sample *sample);

/* Moves on to the next sample. */
FS_INTERNAL void fs_propagate(fs_belief *belief, const fs_sample *sample, const fs_real *noise,
                              fs_wide wide);

#endif
