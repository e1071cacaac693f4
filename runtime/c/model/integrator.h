/* One sample of the dynamics with first and second derivatives, for FS_LANES edges at once.
 *
 * Both integrators make three passes: forward for the state, backward for the adjoint, and forward
 * again for the Jacobian, adding up the Hessian on the way. Time is in samples.
 *
 * The generated functions of the rate f(y, u, theta), with y = (x, z):
 *   fs_model_hold    what depends on u and theta alone, computed once per sample
 *   fs_model_rate    f, and the costly intermediate values that the next two reuse
 *   fs_model_adjoint w' df/d(u, y)
 *   fs_model_slopes  the nonzeros of df/d(u, y) and of the Hessian of w'f, row by row
 *
 * With FS_INTEGRAL, f and w have one more element, for the cost that accrues over the sample. It is
 * no state, and has no row among the slopes. */
#ifndef FS_INTEGRATOR_H
#define FS_INTEGRATOR_H

#include "../base/base.h"

#define FS_NW (FS_NU + FS_NY)       /* what the rate depends on */
#define FS_NF (FS_NY + FS_INTEGRAL) /* the elements of the rate */

/* FS_SIMPSON_HESSIAN approximates the Hessian alone: by Simpson's rule on the borders of
 * the substeps, which takes a quarter of the stages and has the order of RK4 itself. */
typedef enum { FS_VALUE, FS_GRADIENT, FS_JACOBIAN, FS_SIMPSON_HESSIAN, FS_HESSIAN } fs_order;
#define FS_HAS_SIMPSON_HESSIAN (FS_LANES > 1 && !FS_IMPLICIT && FS_SUBSTEPS > 1)

/* Each stage of a small model is one chain of dependent operations, which leaves the processor
 * idle. So the stages of this many groups of lanes take turns. */
#define FS_VECTOR_GROUPS (!FS_IMPLICIT && !FS_DISCRETE && FS_NY <= 4 ? 3 : 1)
#define FS_GROUPS (FS_LANES > 1 ? FS_VECTOR_GROUPS : 1)

/* How many substeps of collocation keep their factors for the later passes. */
#define FS_VECTOR_FACTORS (FS_SUBSTEPS < 8 ? FS_SUBSTEPS : 8)
#define FS_FACTORS (FS_LANES > 1 ? FS_VECTOR_FACTORS : 1)

/* The copies of Z: one for each explicit stage, and one for the end of Euler's step. */
#define FS_SENSITIVITIES (FS_IMPLICIT ? 1 : FS_STAGES + (FS_STAGES == 1))

/* The model at one stage of one substep. */
typedef struct {
    fs_lane y[FS_NY], kept[FS_SOME(FS_NKEPT)], w[FS_NF];
} fs_stage;

/* It must start as zeros. */
typedef struct {
    /* Given. The algebraic variables' part of lambda may be changed. */
    fs_lane v[FS_NV], theta[FS_NTHETA], lambda[FS_NX];
    int refinements; /* how often FS_SUBSTEPS is doubled, up to FS_REFINEMENTS */
    /* Results: y at the end; from FS_GRADIENT on, the gradient of lambda'y in (u, x); from
     * FS_JACOBIAN on, the Jacobian; at FS_HESSIAN, the lower triangle of the Hessian. */
    fs_lane y[FS_NY], gradient[FS_NS], J[FS_NY][FS_NS], H[FS_NS][FS_NS];
    /* From FS_JACOBIAN on: a cheap, pessimistic guess of the error in y or its derivative. */
    fs_lane roughness;
#if FS_INTEGRAL
    /* The cost that has accrued. The gradient and the Hessian include it unless `uncounted` is set,
     * and at FS_JACOBIAN, H is its Gauss-Newton Hessian. */
    fs_lane integral;
    int uncounted;
    fs_lane integral_bend; /* its part of the roughness, squared */
#endif
    /* Workspace. */
#if FS_JUMPS
    fs_lane jump[FS_JUMPS], jump_slope[FS_SOME(FS_JUMP_SLOPES)];
    fs_lane jump_curvature[FS_SOME(FS_JUMP_CURVATURES)];
#endif
    fs_lane held[FS_SOME(FS_NHELD)], slope[FS_SOME(FS_SLOPES)], curvature[FS_SOME(FS_CURVATURES)];
    fs_lane Z[FS_SENSITIVITIES][FS_NW][FS_NS]; /* d(u, y)/d(u, x) at a stage */
    fs_lane HZ[FS_SOME(FS_CURVED)][FS_NS];
#if FS_IMPLICIT
    fs_stage stage[(FS_SUBSTEPS << FS_REFINEMENTS) + 1][FS_STAGES];
    fs_lane lu[FS_FACTORS][FS_LU_ENTRIES];
    fs_lane unknown[FS_STAGES * FS_NY], unknowns[FS_STAGES * FS_NY][FS_NS];
    int factored[FS_FACTORS]; /* the substep that each lu belongs to */
#else
    fs_stage stage[FS_SUBSTEPS << FS_REFINEMENTS][FS_STAGES];
#endif
} fs_integrator;

/* What a workspace of this size would take with that many lanes. With vectors it has more factors,
 * and this many integrators. */
FS_INLINE size_t fs_bytes_with_lanes(size_t bytes, size_t lanes, size_t groups) {
#if FS_IMPLICIT
    const size_t more = groups * (FS_VECTOR_FACTORS - 1) * (FS_LU_ENTRIES * sizeof(fs_real));
#else
    const size_t more = (groups - 1) * (sizeof(fs_integrator) / FS_LANES);
#endif
    return lanes * (bytes / FS_LANES + (lanes > 1) * more - (FS_LANES > 1) * more);
}

FS_INLINE int fs_substeps(const fs_integrator *in) {
    return FS_REFINEMENTS ? FS_SUBSTEPS << in->refinements : FS_SUBSTEPS;
}

/* Integrates over `share` of a sample. A lane that fails gets NaN. */
FS_INTERNAL void fs_integrate(fs_integrator *in, fs_real share, fs_order order);

/* The same for up to FS_GROUPS integrators with equal refinements. */
FS_INTERNAL void fs_integrate_groups(fs_integrator *const *groups, int count, fs_real share,
                                     fs_order order);

/* The value alone, without the jumps of the discrete states, so that shares of a sample add up. */
FS_INTERNAL void fs_flow(fs_integrator *in, fs_real share);

/* The next state of one lane: the integrator's, then the inputs that are remembered. */
FS_INLINE void fs_read_next(const fs_integrator *in, int lane, fs_real *next) {
    for (int j = 0; j < FS_NY; j++)
        next[j] = FS_LANE(in->y[j], lane);
    for (int j = 0; j < FS_NPREV; j++)
        next[FS_NY + j] = FS_LANE(in->v[fs_remembered[j]], lane);
}

FS_INLINE void fs_read_jacobian(const fs_integrator *in, int lane, fs_real J[FS_NX][FS_NS]) {
    for (int j = 0; j < FS_NY; j++)
        for (int k = 0; k < FS_NS; k++)
            J[j][k] = FS_LANE(in->J[j][k], lane);
    for (int j = 0; j < FS_NPREV; j++)
        for (int k = 0; k < FS_NS; k++)
            J[FS_NY + j][k] = k == fs_remembered[j];
}

#endif
