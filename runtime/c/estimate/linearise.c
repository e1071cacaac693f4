/* The model and the sensors at the estimator's samples, FS_LANES of them at once. */
#include "linearise.h"

/* As for a plan: only a rough sample is checked against twice the substeps. */
#define FS_ROUGH_SAMPLE 1e-3
#define FS_SMOOTH_SAMPLE (FS_ROUGH_SAMPLE / 8.0)
#define FS_TOLERATED_ERROR 2e-5 /* of a scale; any more would pass for a disturbance */

/* theta is the input, the parameters and the factor on handing down delayed values. */
static void fs_put_theta(fs_integrator *in, int lane, const fs_real *input,
                         const fs_real *parameters, fs_real handing) {
    for (int j = 0; j < FS_NAMED(NU); j++)
        FS_LANE(in->theta[j], lane) = input[j];
    for (int j = 0; j < FS_NAMED(NP); j++)
        FS_LANE(in->theta[FS_NAMED(NU) + j], lane) = parameters[j];
    FS_LANE(in->theta[FS_NAMED(NU) + FS_NAMED(NP)], lane) = handing;
}

static void fs_put_state(fs_integrator *in, int lane, const fs_real *x, const fs_real *z) {
    for (int j = 0; j < FS_NY; j++)
        FS_LANE(in->v[j], lane) = j < FS_ND ? x[j] : z[j - FS_ND];
}

/* Takes a lane's results. If they are the second part of a sample, A is multiplied up. */
static void fs_take_next(const fs_integrator *in, int lane, int second, fs_order order,
                         fs_sample *sample) {
    for (int j = 0; j < FS_ND; j++)
        sample->next[j] = FS_LANE(in->y[j], lane);
    for (int j = 0; j < FS_NA; j++)
        sample->next_z[j] = FS_LANE(in->y[FS_ND + j], lane);
    for (int k = 0; order == FS_JACOBIAN && k < FS_ND; k++) {
        fs_real column[FS_ND];
        for (int j = 0; j < FS_ND; j++) {
            column[j] = second ? 0.0 : FS_LANE(in->J[j][k], lane);
            for (int m = 0; second && m < FS_ND; m++)
                column[j] += FS_LANE(in->J[j][m], lane) * sample->A[m][k];
        }
        for (int j = 0; j < FS_ND; j++)
            sample->A[j][k] = column[j];
    }
}

/* All have the same `part`. Delayed values are handed down as the later input arrives. */
static void fs_carry_batch(fs_integrator *in, fs_sample *samples, int count, fs_order order) {
    const fs_real part = samples->passage.part;
    for (int late = part == 0.0; late < 2; late++) {
        const int second = late && part > 0.0;
        for (int l = 0; l < FS_LANES; l++) {
            const fs_sample *sample = &samples[l < count ? l : 0];
            const fs_passage *passage = &sample->passage;
            fs_put_state(in, l, second ? sample->next : sample->x,
                         second ? sample->next_z : sample->z);
            fs_put_theta(in, l, late ? passage->late : passage->early, passage->parameters,
                         late ? !second : 1.0 / part);
        }
        fs_integrate(in, late ? 1.0 - part : part, order);
        for (int l = 0; l < count; l++)
            fs_take_next(in, l, second, order, &samples[l]);
    }
    for (int l = 0; l < count; l++)
        for (int j = FS_ND - FS_WHITE; j < FS_ND; j++)
            samples[l].next[j] = samples[l].A[j][j] = 0.0;
}

FS_INTERNAL void fs_carry(fs_lanes *work, fs_sample *samples, int count, fs_order order) {
    for (int first = 0, end = 0; first < count; first = end) {
        while (end < count && end < first + FS_LANES &&
               samples[end].passage.part == samples[first].passage.part)
            end++;
        fs_carry_batch(&work->integrator, samples + first, end - first, order);
    }
}

FS_INTERNAL void fs_carry_accurately(fs_lanes *work, fs_sample *sample) {
    fs_integrator *in = &work->integrator;
    for (;;) {
        fs_real coarse[FS_ND];
        fs_carry(work, sample, 1, FS_JACOBIAN);
        const fs_real roughness = FS_LANE(in->roughness, 0);
        if (roughness <= FS_ROUGH_SAMPLE || in->refinements == FS_REFINEMENTS) {
            in->refinements -= in->refinements > 0 && roughness <= FS_SMOOTH_SAMPLE;
            return;
        }
        memcpy(coarse, sample->next, sizeof coarse);
        in->refinements++;
        fs_carry(work, sample, 1, FS_VALUE);
        if (fs_distance(FS_ND, coarse, sample->next) <= FS_TOLERATED_ERROR) {
            in->refinements--;
            memcpy(sample->next, coarse, sizeof coarse);
            return;
        }
    }
}

static void fs_take_readings(const fs_lanes *work, int lane, fs_sample *sample) {
    memset(sample->C, 0, sizeof sample->C);
    for (int i = 0; i < FS_SENSORS; i++) {
        sample->reading[i] = FS_LANE(work->reading[i], lane);
        for (int k = fs_sense_start[i]; k < fs_sense_start[i + 1]; k++) {
            const int j = fs_sense_variable[k];
            const fs_real slope = FS_LANE(work->slope[k], lane);
            if (!FS_SENSES_Z || j < FS_ND)
                sample->C[i][j] += slope;
            else
                for (int m = 0; m < FS_ND; m++)
                    sample->C[i][m] += slope * FS_LANE(work->integrator.J[j][m], lane);
        }
    }
}

FS_INTERNAL void fs_sense(fs_lanes *work, fs_sample *samples, int count) {
    fs_integrator *in = &work->integrator;
    for (int first = 0; first < count; first += FS_LANES) {
        for (int l = 0; l < FS_LANES; l++) {
            const fs_sample *sample = &samples[first + l < count ? first + l : first];
            fs_put_state(in, l, sample->x, sample->z);
            fs_put_theta(in, l, sample->input, sample->parameters, 0.0);
        }
        if (FS_SENSES_Z) /* a step of no length solves for z, and gives its slopes */
            fs_integrate(in, 0.0, FS_JACOBIAN);
        fs_model_sense(FS_SENSES_Z ? in->y : in->v, in->theta, work->reading, work->slope);
        for (int l = 0; l < FS_LANES && first + l < count; l++)
            fs_take_readings(work, l, &samples[first + l]);
    }
}

#if FS_WINDOW
FS_INTERNAL void fs_bend(fs_lanes *work, const fs_sample *sample, const fs_real *lambda) {
    fs_integrator *in = &work->integrator;
    for (int j = 0; lambda && j < FS_NX; j++)
        in->lambda[j] = fs_splat(j < FS_ND - FS_WHITE ? lambda[j] : 0.0);
    for (int l = 0; l < FS_LANES; l++) {
        fs_put_state(in, l, sample->x, sample->z);
        fs_put_theta(in, l, sample->passage.late, sample->passage.parameters, 1.0);
    }
    if (lambda)
        fs_integrate(in, 1.0, FS_HESSIAN);
    else
        memset(in->H, 0, sizeof in->H);
    for (int l = 0; l < FS_LANES; l++)
        fs_put_theta(in, l, sample->input, sample->parameters, 0.0);
    for (int i = 0; i < FS_SENSORS; i++)
        work->residual[i] = fs_splat(isnan(sample->y[i]) ? 0.0 : sample->reading[i] - sample->y[i]);
    fs_model_sense_bend(in->v, in->theta, work->residual, work->curvature);
    for (int k = 0; k < FS_SENSE_CURVATURES; k++)
        in->H[fs_sense_row[k]][fs_sense_column[k]] += work->curvature[k];
}
#endif
