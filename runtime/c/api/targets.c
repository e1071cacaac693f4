/* The public functions that set the terminal ingredients. */
#include "../sample/sample.h"

#define FS_NEAR_TARGET 0.05
#define FS_DEFAULT_REGION_PENALTY 1e2

/* The region row is scaled so that its gradient is of order one, like a bound's. */
static void fs_scale_region_row(fs_solver *s) {
    double steepest = 1.0;
    for (int r = 0; r < FS_NR; r++)
        for (int j = 0; j < FS_NX; j++)
            steepest = fs_max(steepest, s->nlp.target[r].shape[j][j]);
    s->nlp.region_scale = 1.0 / sqrt(steepest);
    if (!FS_REGION)
        return;
    s->nlp.lower[FS_REGION_ROW] = -INFINITY;
    s->nlp.upper[FS_REGION_ROW] = s->nlp.region_scale;
    s->nlp.qp.resolution[FS_REGION_ROW] =
        fs_clamp(1e-6 * s->nlp.region_scale, 1e-14, FS_RESOLUTION);
    if (FS_REGION_SOFT)
        s->nlp.qp.weight[FS_REGION_ROW] = s->nlp.soft[FS_REGION_ROW] =
            FS_REGION_PENALTY > 0.0 ? FS_REGION_PENALTY / FS_COST_SCALE / s->nlp.region_scale
                                    : FS_DEFAULT_REGION_PENALTY;
}

static int fs_target_is_finite(const FS_PUBLIC(target) * t) {
    return fs_all_finite(FS_NU, t->u) && fs_all_finite(FS_NX, t->x) &&
           fs_all_finite(FS_NX, t->multipliers) &&
           fs_all_finite(FS_NB + FS_NG, t->limit_multipliers) &&
           fs_all_finite(FS_NX, t->gradient) && fs_all_finite(FS_NX * FS_NX, t->P) &&
           fs_all_finite(FS_NU * FS_NX, t->K) && fs_all_finite(FS_NX * FS_NX, t->region) &&
           fs_all_finite(FS_NS, t->weights);
}

static void fs_load_target(fs_target *target, int realisation, const FS_PUBLIC(target) * given) {
    const double *scale = fs_scale + FS_NU;
    target->exists = given->exists;
    target->has_law = given->exists && fs_norm(FS_NU * FS_NX, given->K) > 0.0;
    target->has_region = fs_norm(FS_NX * FS_NX, given->region) > 0.0;
    fs_scale_input(given->u, target->v);
    for (int row = 0; row < FS_NB + FS_NG; row++)
        target->mu[row] = given->limit_multipliers[row] * fs_row_scale[row] / FS_COST_SCALE;
    for (int j = 0; j < FS_NX; j++) {
        target->v[FS_NU + j] = (given->x[j] - fs_offset[FS_NU + j]) / scale[j];
        target->lambda[j] = given->multipliers[j] * scale[j] / FS_COST_SCALE;
        target->gradient[j] = given->gradient[j] * scale[j] / FS_COST_SCALE;
        for (int k = 0; k < FS_NU; k++)
            target->K[k][j] = given->K[k * FS_NX + j] * scale[j] / fs_scale[k];
        for (int k = 0; k < FS_NX; k++) {
            const int at = j * FS_NX + k, mirror = k * FS_NX + j;
            const double half = scale[j] * scale[k] / 2.0;
            target->P[j][k] = (given->P[at] + given->P[mirror]) * half / FS_COST_SCALE;
            target->shape[j][k] = (given->region[at] + given->region[mirror]) * half;
        }
    }
    double *theta = target->theta + FS_NP + 1;
    for (int j = 0; j < FS_NUNCERTAIN; j++)
        *theta++ = fs_realisations[realisation * FS_NUNCERTAIN + j];
    for (int j = 0; j < FS_NTARGET; j++)
        *theta++ = target->v[j];
    for (int j = 0; j < FS_NWEIGHTS; j++)
        *theta++ = given->weights[j];
}

fs_error FS_PUBLIC(set_target)(fs_solver *s, int realisation, const FS_PUBLIC(target) * given) {
    if (realisation < 0 || realisation >= FS_NR || !given || !fs_target_is_finite(given) ||
        (FS_REGION && fs_norm(FS_NX * FS_NX, given->region) == 0.0))
        return FS_NAMED(BAD_ARGUMENT);
    fs_target *target = &s->nlp.target[realisation];
    double before[FS_NV];
    memcpy(before, target->v, sizeof before);
    fs_load_target(target, realisation, given);
    fs_restart_branch(s, realisation);
    fs_scale_region_row(s);
    fs_longest_next(s);
    /* A plan that leads somewhere else may lie in the basin of another minimum. */
    s->warm &= fs_distance(FS_NV, before, target->v) <= FS_NEAR_TARGET;
    return FS_NAMED(OK);
}

fs_error FS_PUBLIC(select_point)(fs_solver *s, int point) {
    if (point < 0 || point >= FS_POINTS)
        return FS_NAMED(BAD_ARGUMENT);
    fs_error error = FS_PUBLIC(set_parameters)(s, fs_point_parameters + point * FS_NP, 1);
    for (int r = 0; r < FS_NR && error == FS_NAMED(OK); r++)
        error = FS_PUBLIC(set_target)(s, r, &fs_point_targets[point * FS_NR + r]);
    return error;
}
