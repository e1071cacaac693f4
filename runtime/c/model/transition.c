/* One sample: the integrator's passes, and the jumps of the discrete states that it holds still.
 *
 * fs_model_jump gives the change of each state in fs_jumping, its slopes, and the lower triangle of
 * the Hessian of lambda'change. Its variables are u and x at the start, and z as solved. */
#include "integrator.h"

#if FS_JUMPS
static void fs_find_jumps(fs_integrator *in) {
    fs_lane at[FS_NW];
    for (int j = 0; j < FS_NW; j++)
        at[j] = j < FS_NS ? in->v[j] : in->y[j - FS_NU];
    fs_model_jump(at, in->theta, in->lambda, in->jump, in->jump_slope, in->jump_curvature);
}

/* Adds the gradient of lambda'change in the variables [first, end) to `to`. */
static void fs_add_jump_gradient(const fs_integrator *in, fs_real share, int first, int end,
                                 fs_lane *to) {
    for (int i = 0; i < FS_JUMPS; i++)
        for (int k = fs_jump_start[i]; k < fs_jump_start[i + 1]; k++)
            if (fs_jump_variable[k] >= first && fs_jump_variable[k] < end)
                to[fs_jump_variable[k] - first] +=
                    share * in->lambda[fs_jumping[i]] * in->jump_slope[k];
}

/* The derivative of a jump's variable in element j of (u, x). */
FS_INLINE fs_lane fs_jump_link(const fs_integrator *in, int variable, int j) {
    return FS_NA == 0 || variable < FS_NS ? fs_splat(variable == j) : in->J[variable - FS_NU][j];
}

static void fs_add_jump_matrices(fs_integrator *in, fs_real share, int hessian) {
    for (int i = 0; i < FS_JUMPS; i++)
        for (int k = fs_jump_start[i]; k < fs_jump_start[i + 1]; k++)
            for (int j = 0; j < FS_NS; j++)
                in->J[fs_jumping[i]][j] +=
                    share * in->jump_slope[k] * fs_jump_link(in, fs_jump_variable[k], j);
    for (int k = 0; hessian && k < FS_JUMP_CURVATURES; k++) {
        const int a = fs_jump_row[k], b = fs_jump_column[k];
        const fs_lane bend = share * in->jump_curvature[k];
        if (FS_NA == 0 || a < FS_NS) {
            in->H[a][b] += bend;
            continue;
        }
        for (int i = 0; i < FS_NS; i++)
            for (int j = 0; j <= i; j++)
                in->H[i][j] += (a == b ? 0.5 : 1.0) * bend *
                               (fs_jump_link(in, a, i) * fs_jump_link(in, b, j) +
                                fs_jump_link(in, b, i) * fs_jump_link(in, a, j));
    }
}
#endif

FS_INTERNAL void fs_flow(fs_integrator *in, fs_real share) {
    fs_model_hold(in->v, in->theta, in->held);
    fs_integrate_state(&in, 1, share / fs_substeps(in));
}

FS_INTERNAL void fs_integrate_groups(fs_integrator *const *groups, int count, fs_real share,
                                     fs_order order) {
    const fs_real h = share / fs_substeps(groups[0]);
    count = FS_GROUPS > 1 ? count : 1;
    for (int g = 0; g < count; g++)
        fs_model_hold(groups[g]->v, groups[g]->theta, groups[g]->held);
    fs_integrate_state(groups, count, h);
#if FS_JUMPS
    for (int g = 0; g < count; g++) {
        fs_find_jumps(groups[g]);
        if (FS_NA > 0 && order >= FS_GRADIENT)
            fs_add_jump_gradient(groups[g], share, FS_NS, FS_NW, groups[g]->lambda + FS_ND);
    }
#endif
    if (order >= FS_GRADIENT)
        fs_integrate_adjoint(groups, count, h, order);
    for (int g = 0; g < count; g++) {
        fs_integrator *in = groups[g];
        if (order >= FS_JACOBIAN)
            fs_integrate_sensitivity(in, h, order);
#if FS_JUMPS
        for (int i = 0; i < FS_JUMPS; i++)
            in->y[fs_jumping[i]] = in->v[FS_NU + fs_jumping[i]] + share * in->jump[i];
        if (order >= FS_GRADIENT)
            fs_add_jump_gradient(in, share, 0, FS_NS, in->gradient);
        if (order >= FS_JACOBIAN)
            fs_add_jump_matrices(in, share, order > FS_JACOBIAN);
#endif
    }
}

FS_INTERNAL void fs_integrate(fs_integrator *in, fs_real share, fs_order order) {
    fs_integrate_groups(&in, 1, share, order);
}
