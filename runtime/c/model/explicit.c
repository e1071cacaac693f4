/* Classical RK4, or with one stage Euler's method, which is how discrete dynamics are posed. */
#include "chain_rule.h"

#define FS_STABLE_DECAY 2.0 /* a decay rate times a substep; RK4 diverges from 2.78 */

#if FS_STAGES == 4
static const double fs_reach[] = {0.5, 0.5, 1.0,
                                  0.0}; /* of the next stage, along this one's rate */
static const double fs_blend[] = {1.0 / 6.0, 1.0 / 3.0, 1.0 / 3.0, 1.0 / 6.0};
#else
static const double fs_reach[] = {0.0}, fs_blend[] = {1.0};
#endif

static void fs_integrate_state(fs_integrator *in, double h) {
    fs_lane x[FS_NY], y[FS_NY], end[FS_NY], rate[FS_NF];
    memcpy(end, in->v + FS_NU, sizeof end);
#if FS_INTEGRAL
    in->integral = fs_splat(0.0);
#endif
    for (int substep = 0; substep < fs_substeps(in); substep++) {
        for (int i = 0; i < FS_NY; i++)
            x[i] = y[i] = end[i];
        for (int s = 0; s < FS_STAGES; s++) {
            fs_stage *stage = &in->stage[substep][s];
            fs_model_rate(y, in->held, rate, stage->kept);
#if FS_INTEGRAL
            in->integral += h * fs_blend[s] * rate[FS_NY];
#endif
            for (int i = 0; i < FS_NY; i++) {
                stage->y[i] = y[i];
                end[i] += h * fs_blend[s] * rate[i];
                y[i] = x[i] + h * fs_reach[s] * rate[i];
            }
        }
    }
    memcpy(in->y, end, sizeof end);
}

static void fs_integrate_adjoint(fs_integrator *in, double h) {
    fs_lane total[FS_NS], end[FS_NY], w[FS_NF], back[FS_NW];
    for (int i = 0; i < FS_NS; i++) {
        total[i] = i < FS_NU ? fs_splat(0.0) : in->lambda[i - FS_NU];
        back[i] = fs_splat(0.0);
    }
    for (int substep = fs_substeps(in) - 1; substep >= 0; substep--) {
        for (int i = 0; i < FS_NY; i++)
            end[i] = total[FS_NU + i];
        for (int s = FS_STAGES - 1; s >= 0; s--) {
            fs_stage *stage = &in->stage[substep][s];
            for (int i = 0; i < FS_NY; i++)
                stage->w[i] = w[i] = h * fs_blend[s] * end[i] + h * fs_reach[s] * back[FS_NU + i];
#if FS_INTEGRAL
            stage->w[FS_NY] = w[FS_NY] = fs_splat(in->uncounted ? 0.0 : h * fs_blend[s]);
#endif
            fs_model_adjoint(stage->y, in->held, stage->kept, w, back);
            for (int i = 0; i < FS_NS; i++)
                total[i] += back[i];
        }
    }
    memcpy(in->gradient, total, sizeof total);
}

/* Adds a stage's rate to the substep's sum, and moves Z to the next stage or substep. */
FS_INLINE void fs_pass_on(fs_integrator *in, double blend, double reach, int last) {
    FS_UNROLL
    for (int i = 0; i < FS_NY; i++) {
        FS_UNROLL
        for (int j = 0; j < FS_NS; j++) {
            if (!fs_varies(fs_depends, FS_NU + i, j))
                continue;
            in->sum[i][j] += blend * in->rate[i][j];
            if (last)
                in->Z[FS_NU + i][j] = in->J[i][j] = in->sum[i][j];
            else
                in->Z[FS_NU + i][j] = in->J[i][j] + reach * in->rate[i][j];
        }
    }
}

/* The second difference of a substep's rates, which stands out from a method of lower order. A
 * fast mode that is at rest does not show in it, so the last stage's decay rates count as well. */
FS_INLINE fs_lane fs_substep_roughness(const fs_integrator *in, int substep, double h) {
    const fs_stage *stage = in->stage[substep];
    const fs_lane *end = substep + 1 < fs_substeps(in) ? in->stage[substep + 1][0].y : in->y;
    fs_lane bend = fs_splat(0.0), fastest = fs_splat(0.0);
    FS_UNROLL
    for (int i = 0; i < FS_NY; i++) {
        const fs_lane beyond = stage[FS_STAGES - 1].y[i] - stage[0].y[i];
        const fs_lane gap = end[i] - stage[FS_STAGES / 2].y[i] - 0.5 * beyond;
        bend += gap * gap;
        FS_UNROLL
        for (int k = fs_slope_start[i]; k < fs_slope_start[i + 1]; k++)
            if (fs_slope_column[k] == FS_NU + i)
                fastest = fs_larger(fastest, -in->slope[k]);
    }
    const fs_lane unstable = fs_larger(h * fastest - FS_STABLE_DECAY, fs_splat(0.0));
    return bend + unstable * unstable;
}

static FS_APART void fs_integrate_sensitivity(fs_integrator *in, double h, int hessian) {
    fs_start_sensitivity(in);
    memcpy(in->sum, in->J, sizeof in->J);
    memcpy(in->Z[FS_NU], in->J, sizeof in->J);
    fs_lane roughness = fs_splat(0.0);
    for (int substep = 0; substep < fs_substeps(in); substep++) {
        for (int s = 0; s < FS_STAGES; s++) {
            const fs_stage *stage = &in->stage[substep][s];
            const double blend = h * fs_blend[s], reach = h * fs_reach[s];
            fs_stage_slopes(in, stage, hessian);
            if (hessian || FS_INTEGRAL)
                fs_add_curvature(in);
            FS_UNROLL
            for (int i = 0; i < FS_NY; i++)
                fs_combine(fs_slope_start[i], fs_slope_start[i + 1], fs_slope_column, in->slope,
                           in->Z[0], in->rate[i]);
            if (s + 1 < FS_STAGES) /* two calls, so that each is compiled without the branch */
                fs_pass_on(in, blend, reach, 0);
            else
                fs_pass_on(in, blend, reach, 1);
        }
        if (FS_STAGES > 1)
            roughness += fs_substep_roughness(in, substep, h);
    }
    in->roughness = fs_sqrt(roughness);
}
