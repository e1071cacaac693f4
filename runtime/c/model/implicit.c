/* Collocation for stiff ODEs and index-1 DAEs. The unknowns of a substep are y at its stages:
 *
 *   sum over t of inverse[s][t] (x_t - x) = h f(x_s, z_s, u),   0 = g(x_s, z_s, u)
 *
 * Newton's matrix is factorised by a sparse LU whose pivot order and fill were fixed at generation,
 * so all lanes take the same path. Variable i of stage s is unknown fs_place[i] * FS_STAGES + s. */
#include "chain_rule.h"

#define FS_UNKNOWNS (FS_STAGES * FS_NY)
#define FS_NEWTON_ITERATIONS 40
#define FS_NEWTON_TOLERANCE                                                                        \
    FS_EITHER(1e-9, 1e-4) /* on the last step; the error it leaves is far smaller */
#define FS_CONTRACTS 0.05 /* factors serve again while each step is this share of the last */

/* With no stage at the end of a substep, a last substep of length 0 solves for z there. */
FS_INLINE int fs_all_substeps(const fs_integrator *in) {
    return fs_substeps(in) + (FS_NA > 0 && !FS_ENDS_ON_STAGE);
}

FS_INLINE int fs_unknown(int i, int s) {
    return fs_place[i] * FS_STAGES + s;
}

/* The length of a substep, by which the differential rows of the rate are multiplied. */
FS_INLINE fs_real fs_row_length(const fs_integrator *in, int i, int substep, fs_real h) {
    return i >= FS_ND ? 1.0 : substep < fs_substeps(in) ? h : 0.0;
}

FS_INLINE fs_real fs_inverse_sum(int s) {
    fs_real sum = 0.0;
    for (int t = 0; t < FS_STAGES; t++)
        sum += fs_inverse[s * FS_STAGES + t];
    return sum;
}

/* With vectors, a small system's loops over its tables are written out. */
#if FS_LANES > 1 && FS_LU_WRITTEN && FS_UNKNOWNS <= 64
#define FS_UNROLL_LU _Pragma("GCC unroll 64")
#else
#define FS_UNROLL_LU
#endif

#if FS_LANES > 1 && FS_LU_WRITTEN
#define fs_lu_factor fs_model_factor
#else
/* Row by row in place; the diagonal is stored inverted. */
static void fs_lu_factor(fs_lane *lu) {
    fs_lane row[FS_UNKNOWNS];
    for (int i = 0; i < FS_UNKNOWNS; i++) {
        for (int k = fs_lu_start[i]; k < fs_lu_start[i + 1]; k++)
            row[fs_lu_column[k]] = lu[k];
        for (int k = fs_lu_start[i]; k < fs_lu_diagonal[i]; k++) {
            const int j = fs_lu_column[k];
            const fs_lane multiple = lu[k] = row[j] * lu[fs_lu_diagonal[j]];
            for (int m = fs_lu_diagonal[j] + 1; m < fs_lu_start[j + 1]; m++)
                row[fs_lu_column[m]] -= multiple * lu[m];
        }
        lu[fs_lu_diagonal[i]] = 1.0 / row[i];
        for (int k = fs_lu_diagonal[i] + 1; k < fs_lu_start[i + 1]; k++)
            lu[k] = row[fs_lu_column[k]];
    }
}
#endif

/* Solves for `width` right-hand sides, which lie side by side in rows of length `stride`. */
FS_INLINE void fs_lu_solve(const fs_lane *lu, int width, int stride, fs_lane *x) {
    for (int pass = 0; pass < 2; pass++)
        for (int n = 0; n < FS_UNKNOWNS; n++) {
            const int i = pass ? FS_UNKNOWNS - 1 - n : n;
            const int end = pass ? fs_lu_start[i + 1] : fs_lu_diagonal[i];
            fs_lane sum[FS_STRIP];
            FS_UNROLL_STRIP
            for (int j = 0; j < width; j++)
                sum[j] = x[i * stride + j];
            for (int k = pass ? fs_lu_diagonal[i] + 1 : fs_lu_start[i]; k < end; k++) {
                FS_UNROLL_STRIP
                for (int j = 0; j < width; j++)
                    sum[j] -= lu[k] * x[fs_lu_column[k] * stride + j];
            }
            FS_UNROLL_STRIP
            for (int j = 0; j < width; j++)
                x[i * stride + j] = pass ? sum[j] * lu[fs_lu_diagonal[i]] : sum[j];
        }
}

/* The same for one. Each sum takes the unknown that was found last at its end. */
static void fs_lu_solve_vector(const fs_lane *restrict lu, fs_lane *restrict x) {
    FS_UNROLL_LU
    for (int i = 0; i < FS_UNKNOWNS; i++) {
        fs_lane sum = x[i];
        FS_UNROLL_LU
        for (int k = fs_lu_start[i]; k < fs_lu_diagonal[i]; k++)
            sum -= lu[k] * x[fs_lu_column[k]];
        x[i] = sum;
    }
    FS_UNROLL_LU
    for (int i = FS_UNKNOWNS - 1; i >= 0; i--) {
        fs_lane sum = x[i];
        FS_UNROLL_LU
        for (int k = fs_lu_start[i + 1] - 1; k > fs_lu_diagonal[i]; k--)
            sum -= lu[k] * x[fs_lu_column[k]];
        x[i] = sum * lu[fs_lu_diagonal[i]];
    }
}

static void fs_lu_solve_transposed(const fs_lane *restrict lu, fs_lane *restrict x) {
    FS_UNROLL_LU
    for (int i = 0; i < FS_UNKNOWNS; i++) {
        const fs_lane value = x[i] *= lu[fs_lu_diagonal[i]];
        FS_UNROLL_LU
        for (int k = fs_lu_diagonal[i] + 1; k < fs_lu_start[i + 1]; k++)
            x[fs_lu_column[k]] -= lu[k] * value;
    }
    FS_UNROLL_LU
    for (int i = FS_UNKNOWNS - 1; i >= 0; i--) {
        const fs_lane value = x[i];
        FS_UNROLL_LU
        for (int k = fs_lu_start[i]; k < fs_lu_diagonal[i]; k++)
            x[fs_lu_column[k]] -= lu[k] * value;
    }
}

/* Factorises at the present stage values. */
static FS_APART const fs_lane *fs_newton_matrix(fs_integrator *in, int substep, fs_real h) {
    fs_lane *restrict lu = in->lu[substep % FS_FACTORS];
    const fs_real length = fs_row_length(in, 0, substep, h);
    memset(lu, 0, sizeof in->lu[0]);
    FS_UNROLL_LU
    for (int s = 0; s < FS_STAGES; s++) {
        const fs_stage *stage = &in->stage[substep][s];
        fs_model_jacobian(stage->y, in->held, stage->kept, in->slope);
        FS_UNROLL_LU
        for (int i = 0; i < FS_NY; i++) {
            /* The stages of one variable are neighbours, so their entries surround the diagonal. */
            for (int t = 0; t < (i < FS_ND ? FS_STAGES : 0); t++)
                lu[fs_lu_diagonal[fs_unknown(i, s)] + t - s] =
                    fs_splat(fs_inverse[s * FS_STAGES + t]);
            FS_UNROLL_LU
            for (int k = fs_slope_start[i]; k < fs_slope_start[i + 1]; k++)
                if (fs_slope_column[k] >= FS_NU)
                    lu[fs_lu_entry[k * FS_STAGES + s]] -= (i < FS_ND ? length : 1.0) * in->slope[k];
        }
    }
    fs_lu_factor(lu);
    in->factored[substep % FS_FACTORS] = substep;
    return lu;
}

/* Those of a substep that is solved. */
FS_INLINE const fs_lane *fs_factors(fs_integrator *in, int substep, fs_real h) {
    return in->factored[substep % FS_FACTORS] == substep ? in->lu[substep % FS_FACTORS]
                                                         : fs_newton_matrix(in, substep, h);
}

/* Evaluates the rate at the stages, and puts the negated residual into `unknown`. */
static void fs_newton_residual(fs_integrator *in, int substep, fs_real h) {
    fs_stage *stage = in->stage[substep];
    for (int s = 0; s < FS_STAGES; s++) {
        fs_lane rate[FS_NF];
        fs_model_rate(stage[s].y, in->held, rate, stage[s].kept);
#if FS_INTEGRAL
        stage[s].w[FS_NY] = rate[FS_NY]; /* until the adjoint pass */
#endif
        FS_UNROLL_LU
        for (int i = 0; i < FS_NY; i++) {
            fs_lane value = fs_row_length(in, i, substep, h) * rate[i];
            for (int t = 0; i < FS_ND && t < FS_STAGES; t++)
                value -= fs_inverse[s * FS_STAGES + t] * (stage[t].y[i] - in->y[i]);
            in->unknown[fs_unknown(i, s)] = value;
        }
    }
}

/* Takes the step in `unknown`, damped if it is long. Returns its size, as a share of `reach`. */
FS_INLINE fs_lane fs_newton_move(fs_integrator *in, fs_stage *stage, fs_lane reach) {
    fs_lane size = fs_splat(0.0);
    for (int i = 0; i < FS_NY; i++) {
        fs_lane own = fs_fabs(in->unknown[i * FS_STAGES]);
        for (int s = 1; s < FS_STAGES; s++)
            own = fs_larger(fs_fabs(in->unknown[i * FS_STAGES + s]), own);
        size = fs_larger(own, size);
    }
    size = size / reach;
    const fs_lane damping = 1.0 / fs_larger(size, fs_splat(1.0));
    for (int s = 0; s < FS_STAGES; s++) {
        FS_UNROLL_LU
        for (int i = 0; i < FS_NY; i++)
            stage[s].y[i] += damping * in->unknown[fs_unknown(i, s)];
    }
    return size;
}

/* Newton's method, with factors kept while they do well, those of the substep before included if
 * given. The last step always has new ones, which the derivatives need. Returns them if the
 * substep moved so little that they may serve the next. */
static const fs_lane *fs_collocate(fs_integrator *in, int substep, fs_real h, const fs_lane *lu) {
    fs_stage *stage = in->stage[substep];
    fs_lane size = fs_splat(0.0), reach = fs_splat(1.0);
    fs_real moved = 0.0, last = 1.0;
    for (int s = 0; s < FS_STAGES; s++)
        memcpy(stage[s].y, in->y, sizeof in->y);
    for (int i = 0; i < FS_NY; i++)
        reach = fs_larger(fs_fabs(in->y[i]), reach);
    for (int iteration = 0, refactor = !lu; iteration < FS_NEWTON_ITERATIONS; iteration++) {
        fs_real largest = 0.0;
        fs_newton_residual(in, substep, h);
        lu = refactor ? fs_newton_matrix(in, substep, h) : lu;
        fs_lu_solve_vector(lu, in->unknown);
        size = fs_newton_move(in, stage, reach);
        for (int l = 0; l < FS_LANES; l++)
            largest = FS_LANE(size, l) > largest ? FS_LANE(size, l) : largest;
        moved += largest;
        if (refactor && largest <= FS_NEWTON_TOLERANCE)
            break;
        const fs_real rate = refactor ? largest : largest / last; /* expected of the next step */
        refactor = !(rate <= FS_CONTRACTS) || rate * largest <= FS_NEWTON_TOLERANCE / 2.0 ||
                   2 * iteration >= FS_NEWTON_ITERATIONS;
        last = largest;
    }
    fs_newton_residual(in, substep, h); /* brings the kept values up to date */
    for (int i = 0; i < FS_NY; i++) {
        fs_lane end = i < FS_ND ? in->y[i] : stage[FS_STAGES - 1].y[i];
        for (int s = 0; i < FS_ND && s < FS_STAGES; s++)
            end += fs_end[s] * (stage[s].y[i] - in->y[i]);
        in->y[i] = end + fs_if_else_zero(fs_lt(fs_splat(FS_NEWTON_TOLERANCE), size), fs_splat(NAN));
    }
    return moved <= FS_CONTRACTS && substep + 1 < fs_substeps(in) ? lu : NULL;
}

static void fs_integrate_state(fs_integrator *const *groups, int count, fs_real h) {
    fs_integrator *in = groups[count - 1];
    const fs_lane *lu = NULL;
    memcpy(in->y, in->v + FS_NU, sizeof in->y);
    for (int substep = 0; substep < fs_all_substeps(in); substep++)
        lu = fs_collocate(in, substep, h, lu);
#if FS_INTEGRAL
    in->integral = in->integral_bend = fs_splat(0.0);
    for (int substep = 0; substep < fs_substeps(in); substep++) {
        const fs_stage *stage = in->stage[substep];
        fs_lane part = fs_splat(0.0);
        for (int s = 0; s < FS_STAGES; s++)
            part += h * fs_quadrature[s] * stage[s].w[FS_NY];
        const fs_lane bend = part - h / 2.0 * (stage[0].w[FS_NY] + stage[FS_STAGES - 1].w[FS_NY]);
        in->integral += part;
        in->integral_bend += bend * bend;
    }
#endif
}

#if FS_INTEGRAL
/* Adds the slopes of the accrued cost in a substep's stage values to `unknown`. */
static void fs_seed_integral(fs_integrator *in, int substep, fs_real h) {
    const fs_real length = in->uncounted ? 0.0 : fs_row_length(in, 0, substep, h);
    for (int s = 0; s < FS_STAGES; s++) {
        fs_stage *stage = &in->stage[substep][s];
        fs_lane back[FS_NW];
        for (int i = 0; i < FS_NF; i++)
            stage->w[i] = fs_splat(i < FS_NY ? 0.0 : length * fs_quadrature[s]);
        fs_model_adjoint(stage->y, in->held, stage->kept, stage->w, back);
        for (int i = 0; i < FS_NY; i++)
            in->unknown[fs_unknown(i, s)] += back[FS_NU + i];
    }
}
#endif

static void fs_integrate_adjoint(fs_integrator *const *groups, int count, fs_real h,
                                 fs_order order) {
    fs_integrator *in = groups[count - 1];
    (void)order;
    fs_lane *x = in->gradient + FS_NU, back[FS_NW];
    for (int i = 0; i < FS_NS; i++)
        in->gradient[i] = i < FS_NU ? fs_splat(0.0) : in->lambda[i - FS_NU];
    for (int substep = fs_all_substeps(in) - 1; substep >= 0; substep--) {
        const fs_lane *lu = fs_factors(in, substep, h);
        memset(in->unknown, 0, sizeof in->unknown);
        for (int i = FS_ND; substep == fs_all_substeps(in) - 1 && i < FS_NY; i++)
            in->unknown[fs_unknown(i, FS_STAGES - 1)] = in->lambda[i];
        for (int i = 0; i < FS_ND; i++)
            for (int s = 0; s < FS_STAGES; s++)
                in->unknown[fs_unknown(i, s)] = fs_end[s] * x[i];
        for (int i = 0; i < FS_ND; i++)
            for (int s = 0; s < FS_STAGES; s++)
                x[i] -= in->unknown[fs_unknown(i, s)];
#if FS_INTEGRAL
        fs_seed_integral(in, substep, h);
#endif
        fs_lu_solve_transposed(lu, in->unknown);
        for (int s = 0; s < FS_STAGES; s++) {
            fs_stage *stage = &in->stage[substep][s];
            for (int i = 0; i < FS_NY; i++)
                stage->w[i] = fs_row_length(in, i, substep, h) * in->unknown[fs_unknown(i, s)];
            fs_model_adjoint(stage->y, in->held, stage->kept, stage->w, back);
            for (int i = 0; i < FS_NU; i++)
                in->gradient[i] += back[i];
            for (int i = 0; i < FS_ND; i++)
                x[i] += fs_inverse_sum(s) * in->unknown[fs_unknown(i, s)];
        }
    }
}

/* The derivatives of one substep's unknowns in (u, x), from those of its start in J. */
static FS_APART void fs_stage_sensitivities(fs_integrator *in, int substep, fs_real h) {
    const fs_lane *lu = fs_factors(in, substep, h);
    for (int s = 0; s < FS_STAGES; s++) {
        const fs_stage *stage = &in->stage[substep][s];
        fs_model_jacobian(stage->y, in->held, stage->kept, in->slope);
        for (int i = 0; i < FS_NY; i++) {
            fs_lane *row = in->unknowns[fs_unknown(i, s)];
            for (int j = 0; j < FS_NS; j++)
                row[j] = i < FS_ND ? fs_inverse_sum(s) * in->J[i][j] : fs_splat(0.0);
            for (int k = fs_slope_start[i]; k < fs_slope_start[i + 1]; k++)
                if (fs_slope_column[k] < FS_NU)
                    row[fs_slope_column[k]] += fs_row_length(in, i, substep, h) * in->slope[k];
        }
    }
    for (int j = 0; j < FS_STRIPPED; j += FS_STRIP)
        fs_lu_solve(lu, FS_STRIP, FS_NS, in->unknowns[0] + j);
    if (FS_STRIPPED < FS_NS)
        fs_lu_solve(lu, FS_NS - FS_STRIPPED, FS_NS, in->unknowns[0] + FS_STRIPPED);
}

/* The highest term of a substep's collocation polynomial, squared. */
static fs_lane fs_substep_roughness(const fs_integrator *in, int substep, const fs_lane *start) {
    fs_lane bend = fs_splat(0.0);
    for (int i = 0; i < FS_ND; i++) {
        fs_lane term = fs_splat(0.0);
        for (int s = 0; s < FS_STAGES; s++)
            term += fs_highest[s] * (in->stage[substep][s].y[i] - start[i]);
        bend = fs_larger(bend, term * term);
    }
    return bend;
}

static void fs_find_roughness(fs_integrator *in) {
    fs_lane x[FS_ND], sum = fs_splat(0.0);
    memcpy(x, in->v + FS_NU, sizeof x);
    for (int substep = 0; substep < fs_substeps(in); substep++) {
        sum += fs_substep_roughness(in, substep, x);
        for (int i = 0; i < FS_ND; i++) {
            const fs_lane start = x[i];
            for (int s = 0; s < FS_STAGES; s++)
                x[i] += fs_end[s] * (in->stage[substep][s].y[i] - start);
        }
    }
#if FS_INTEGRAL
    sum += in->integral_bend;
#endif
    in->roughness = fs_sqrt(sum);
}

static void fs_integrate_sensitivity(fs_integrator *in, fs_real h, fs_order order) {
    const int hessian = order > FS_JACOBIAN;
    fs_find_roughness(in);
    fs_start_sensitivity(in);
    for (int substep = 0; substep < fs_all_substeps(in); substep++) {
        fs_stage_sensitivities(in, substep, h);
        for (int s = 0; (hessian || FS_INTEGRAL) && s < FS_STAGES; s++) {
            const fs_stage *stage = &in->stage[substep][s];
            fs_stage_slopes(in, stage, hessian);
            for (int i = 0; i < FS_NY; i++)
                memcpy(in->Z[0][FS_NU + i], in->unknowns[fs_unknown(i, s)], sizeof in->Z[0][0]);
            fs_add_curvature(in, in->Z[0][0]);
        }
        for (int i = 0; i < FS_NY; i++)
            for (int j = 0; j < FS_NS; j++) {
                const int blended = i < FS_ND && !FS_ENDS_ON_STAGE;
                fs_lane end = blended ? in->J[i][j] : in->unknowns[fs_unknown(i, FS_STAGES - 1)][j];
                for (int s = 0; blended && s < FS_STAGES; s++)
                    end += fs_end[s] * (in->unknowns[fs_unknown(i, s)][j] - in->J[i][j]);
                in->J[i][j] = end;
            }
    }
}
