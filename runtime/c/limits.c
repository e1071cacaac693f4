/* The inputs that leave the runtime: always finite, and within their limits as the user gave them.
 */
#include "solver.h"

FS_INTERNAL void fs_limited_input(const fs_solver *s, const double *v, double *u) {
    for (int j = 0; j < FS_NU; j++) {
        u[j] = fs_offset[j] + fs_scale[j] * v[j];
        if (!isfinite(u[j]))
            u[j] = s->applied[0][j];
        /* Scaling rounds; an input on its bound is to be the bound itself. */
        if (v[j] <= s->lower[j] + 1e-14 || v[j] >= s->upper[j] - 1e-14)
            u[j] = isfinite(v[j]) ? s->limit[j][v[j] >= s->upper[j] - 1e-14] : u[j];
    }
    for (int j = 0; j < FS_NPREV; j++) {
        const int row = fs_change_row[j], k = fs_remembered[j];
        if (row >= 0)
            u[k] = fs_clamp(u[k], s->applied[0][k] + s->limit[row][0],
                            s->applied[0][k] + s->limit[row][1]);
    }
    for (int j = 0; j < FS_NU; j++)
        u[j] = fs_clamp(u[j], s->limit[j][0], s->limit[j][1]);
}

/* The node of the last good plan that stands for now: the nearest to x. */
static int fs_plan_node(const fs_solver *s, const double *x) {
    const int stage = s->plan_age + 1;
    int best = s->tree.first[stage];
    double least = INFINITY;
    for (int i = best; i < s->tree.first[stage + 1]; i++) {
        const double distance = fs_distance(FS_ND, s->plan[i] + FS_NU, x);
        if (distance < least) {
            least = distance;
            best = i;
        }
    }
    return best;
}

FS_INTERNAL void fs_safe_input(const fs_solver *s, const double *x, double *u) {
    double v[FS_NV];
    if (s->plan_age + 1 < s->plan_horizon) {
        memcpy(v, s->plan[fs_plan_node(s, x)], sizeof v);
    } else {
        memcpy(v + FS_NU, x, sizeof s->root);
        fs_terminal_law(s, FS_NOMINAL, v);
    }
    fs_limited_input(s, v, u);
}
