/* Classical RK4, or with one stage Euler's method, which is how discrete dynamics are posed. */
#include "chain_rule.h"

#define FS_STABLE_DECAY 2.0 /* a decay rate times a substep; RK4 diverges from 2.78 */

#if FS_STAGES == 4
static const fs_real fs_reach[] = {0.5, 0.5, 1.0,
                                   0.0}; /* of the next stage, along this one's rate */
static const fs_real fs_blend[] = {1.0 / 6.0, 1.0 / 3.0, 1.0 / 3.0, 1.0 / 6.0};
#else
static const fs_real fs_reach[] = {0.0}, fs_blend[] = {1.0};
#endif

FS_INLINE void fs_state_pass(fs_integrator *const *groups, int count, fs_real h) {
    fs_lane y[FS_GROUPS][FS_NY], end[FS_GROUPS][FS_NY], rate[FS_NF];
    const int substeps = fs_substeps(groups[0]);
#if FS_INTEGRAL
    fs_lane bend[FS_GROUPS] = {fs_splat(0.0)}; /* the second difference of the integrand */
#endif
    for (int g = 0; g < count; g++) {
        for (int i = 0; i < FS_NY; i++)
            y[g][i] = end[g][i] = groups[g]->v[FS_NU + i];
#if FS_INTEGRAL
        groups[g]->integral = groups[g]->integral_bend = fs_splat(0.0);
#endif
    }
    for (int substep = 0; substep < substeps; substep++)
        FS_ROLLED
    for (int s = 0; s < FS_STAGES; s++) {
        const fs_real blend = h * fs_blend[s], reach = h * fs_reach[s];
        FS_ROLLED
        for (int g = 0; g < count; g++) {
            fs_stage *stage = groups[g]->stage[substep];
            FS_UNROLL
            for (int i = 0; i < FS_NY; i++)
                stage[s].y[i] = y[g][i];
            fs_model_rate(y[g], groups[g]->held, rate, stage[s].kept);
#if FS_INTEGRAL
            groups[g]->integral += blend * rate[FS_NY];
            bend[g] =
                s == 0 ? rate[FS_NY] : bend[g] + (s + 1 < FS_STAGES ? -1.0 : 1.0) * rate[FS_NY];
            if (s > 0 && s + 1 == FS_STAGES)
                groups[g]->integral_bend += (blend * bend[g]) * (blend * bend[g]);
#endif
            FS_UNROLL
            for (int i = 0; i < FS_NY; i++) {
                end[g][i] += blend * rate[i];
                y[g][i] = s + 1 < FS_STAGES ? stage->y[i] + reach * rate[i] : end[g][i];
            }
        }
    }
    for (int g = 0; g < count; g++)
        for (int i = 0; i < FS_NY; i++)
            groups[g]->y[i] = end[g][i];
}

static FS_FLAT void fs_integrate_state(fs_integrator *const *groups, int count, fs_real h) {
    if (FS_GROUPS == 1 || count == 1) /* which keeps its state in registers */
        fs_state_pass(groups, 1, h);
    else
        fs_state_pass(groups, count, h);
}

/* The weight of the k-th of n + 1 equally spaced points in Simpson's rule. If n is odd, the last
 * three intervals have the three-eighths rule. */
FS_INLINE fs_real fs_simpson(int k, int n) {
    const int even = n - 3 * (n & 1);
    const fs_real pairs = k > even ? 0.0 : k & 1 ? 4.0 / 3.0 : ((k > 0) + (k < even)) / 3.0;
    return pairs + (even == n || k < even ? 0.0 : k == even || k == n ? 3.0 / 8.0 : 9.0 / 8.0);
}

/* For that rule: the adjoint at the k-th border of the substeps, times its weight, becomes the w of
 * the stage that lies there. */
FS_INLINE void fs_weigh_border(fs_integrator *in, int k, fs_real h, const fs_lane *adjoint) {
    const int n = fs_substeps(in);
    const fs_real weight = h * fs_simpson(k, n);
    fs_stage *stage = k < n ? &in->stage[k][0] : &in->stage[n - 1][FS_STAGES - 1];
    for (int i = 0; i < FS_NY; i++)
        stage->w[i] = weight * adjoint[i];
#if FS_INTEGRAL
    stage->w[FS_NY] = fs_splat(in->uncounted ? 0.0 : weight);
#endif
}

FS_INLINE void fs_adjoint_pass(fs_integrator *const *groups, int count, fs_real h, fs_order order) {
    fs_lane total[FS_GROUPS][FS_NS], end[FS_GROUPS][FS_NY], back[FS_GROUPS][FS_NW], w[FS_NF];
    const int substeps = fs_substeps(groups[0]),
              simpson = FS_HAS_SIMPSON_HESSIAN && order == FS_SIMPSON_HESSIAN;
    const int keep = !simpson && order >= FS_JACOBIAN;
    for (int g = 0; g < count; g++) {
        for (int i = 0; i < FS_NS; i++) {
            total[g][i] = i < FS_NU ? fs_splat(0.0) : groups[g]->lambda[i - FS_NU];
            back[g][i] = fs_splat(0.0);
        }
        if (simpson)
            fs_weigh_border(groups[g], substeps, h, groups[g]->lambda);
    }
    for (int substep = substeps - 1; substep >= 0; substep--) {
        for (int g = 0; g < count; g++)
            for (int i = 0; i < FS_NY; i++)
                end[g][i] = total[g][FS_NU + i];
        FS_ROLLED
        for (int s = FS_STAGES - 1; s >= 0; s--) {
            const fs_real blend = h * fs_blend[s], reach = h * fs_reach[s];
            FS_ROLLED
            for (int g = 0; g < count; g++) {
                fs_stage *stage = &groups[g]->stage[substep][s];
                FS_UNROLL
                for (int i = 0; i < FS_NY; i++)
                    w[i] = blend * end[g][i] + reach * back[g][FS_NU + i];
#if FS_INTEGRAL
                w[FS_NY] = fs_splat(groups[g]->uncounted ? 0.0 : blend);
#endif
                for (int i = 0; keep && i < FS_NF; i++)
                    stage->w[i] = w[i];
                fs_model_adjoint(stage->y, groups[g]->held, stage->kept, w, back[g]);
                FS_UNROLL
                for (int i = 0; i < FS_NS; i++)
                    total[g][i] += back[g][i];
            }
        }
        for (int g = 0; simpson && g < count; g++)
            fs_weigh_border(groups[g], substep, h, total[g] + FS_NU);
    }
    for (int g = 0; g < count; g++)
        for (int i = 0; i < FS_NS; i++)
            groups[g]->gradient[i] = total[g][i];
}

static FS_FLAT void fs_integrate_adjoint(fs_integrator *const *groups, int count, fs_real h,
                                         fs_order order) {
    if (FS_GROUPS == 1 || count == 1)
        fs_adjoint_pass(groups, 1, h, order);
    else
        fs_adjoint_pass(groups, count, h, order);
}

/* to = from + length * (the slopes) Z, on the rows of the states and `width` columns */
FS_INLINE void fs_advance_strip(int width, const fs_lane *restrict slope, fs_real length,
                                const fs_lane *from, const fs_lane *Z, fs_lane *restrict to) {
    FS_UNROLL_MODEL
    for (int i = 0; i < FS_NY; i++) {
        fs_lane sum[FS_STRIP];
        FS_UNROLL_STRIP
        for (int j = 0; j < width; j++)
            sum[j] = fs_varies(fs_depends, FS_NU + i, j) ? from[i * FS_NS + j] : fs_splat(0.0);
        fs_combine(width, fs_slope_start[i], fs_slope_start[i + 1], fs_slope_column, length, slope,
                   Z, sum);
        FS_UNROLL_STRIP
        for (int j = 0; j < width; j++)
            if (fs_varies(fs_depends, FS_NU + i, j))
                to[i * FS_NS + j] = sum[j];
    }
}

static FS_APART void fs_advance_sensitivity(const fs_lane *slope, fs_real length,
                                            const fs_lane *from, const fs_lane *Z,
                                            fs_lane *restrict to) {
    for (int j = 0; j < FS_STRIPPED; j += FS_STRIP)
        fs_advance_strip(FS_STRIP, slope, length, from + j, Z + j, to + j);
    if (FS_STRIPPED < FS_NS)
        fs_advance_strip(FS_NS - FS_STRIPPED, slope, length, from + FS_STRIPPED, Z + FS_STRIPPED,
                         to + FS_STRIPPED);
}

/* J = the substep's end without its last rate. The other three rates are in the stages already. */
FS_INLINE void fs_blend_stages(fs_integrator *in) {
#if FS_STAGES == 4
    FS_UNROLL_VECTORS
    for (int i = FS_NU; i < FS_NW; i++) {
        FS_UNROLL_VECTORS
        for (int j = 0; j < FS_NS; j++)
            if (!FS_SMALL || FS_LANES == 1 || fs_varies(fs_depends, i, j))
                in->J[i - FS_NU][j] =
                    ((in->Z[1][i][j] - in->Z[0][i][j]) + (2.0 * in->Z[2][i][j] + in->Z[3][i][j])) *
                    (1.0 / 3.0);
    }
#else
    (void)in; /* Euler's one step starts from the identity, which J still is */
#endif
}

/* The second difference of a substep's rates, which stands out from a method of lower order. A
 * fast mode that is at rest does not show in it, so the last stage's decay rates count as well. */
FS_INLINE fs_lane fs_substep_roughness(const fs_integrator *in, int substep, fs_real h) {
    const fs_stage *stage = in->stage[substep];
    const fs_lane *end = substep + 1 < fs_substeps(in) ? in->stage[substep + 1][0].y : in->y;
    fs_lane bend = fs_splat(0.0), fastest = fs_splat(0.0);
    FS_UNROLL_VECTORS
    for (int i = 0; i < FS_NY; i++) {
        const fs_lane beyond = stage[FS_STAGES - 1].y[i] - stage[0].y[i];
        const fs_lane gap = end[i] - stage[FS_STAGES / 2].y[i] - 0.5 * beyond;
        bend += gap * gap;
    }
    FS_UNROLL
    for (int i = 0; i < FS_NY; i++) {
        FS_UNROLL
        for (int k = fs_slope_start[i]; k < fs_slope_start[i + 1]; k++)
            if (fs_slope_column[k] == FS_NU + i)
                fastest = fs_larger(fastest, -in->slope[k]);
    }
    const fs_lane unstable = fs_larger(h * fastest - FS_STABLE_DECAY, fs_splat(0.0));
    return bend + unstable * unstable;
}

static FS_APART void fs_integrate_sensitivity(fs_integrator *in, fs_real h, fs_order order) {
    const int substeps = fs_substeps(in),
              simpson = FS_HAS_SIMPSON_HESSIAN && order == FS_SIMPSON_HESSIAN;
    fs_lane roughness = fs_splat(0.0);
    fs_start_sensitivity(in);
    memcpy(in->Z[0][FS_NU], in->J, sizeof in->J);
    for (int substep = 0; substep < substeps; substep++) {
        FS_ROLLED
        for (int s = 0; s < FS_STAGES; s++) {
            const fs_stage *stage = &in->stage[substep][s];
            const int last = s + 1 == FS_STAGES,
                      border = s == 0 || (last && substep + 1 == substeps);
            if (simpson ? border : order > FS_JACOBIAN || FS_INTEGRAL) {
                fs_stage_slopes(in, stage, order > FS_JACOBIAN);
                fs_add_curvature(in, in->Z[s][0]);
            } else {
                fs_model_jacobian(stage->y, in->held, stage->kept, in->slope);
            }
            if (last)
                fs_blend_stages(in);
            fs_advance_sensitivity(in->slope, h * (last ? fs_blend[s] : fs_reach[s]),
                                   last ? in->J[0] : in->Z[0][FS_NU], in->Z[s][0],
                                   in->Z[FS_STAGES > 1 && last ? 0 : s + 1][FS_NU]);
        }
        if (FS_STAGES > 1)
            roughness += fs_substep_roughness(in, substep, h);
    }
    memcpy(in->J, in->Z[FS_STAGES == 1][FS_NU], sizeof in->J);
#if FS_INTEGRAL
    roughness += in->integral_bend;
#endif
    in->roughness = fs_sqrt(roughness);
}
