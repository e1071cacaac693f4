/* The inputs that leave the runtime: always finite, and within their limits as the user gave them.
 */
#include <float.h>

#include "../nlp/nlp.h"

#define FS_ON_PLAN 0.05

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

/* The node of the last good plan that stands for now, the nearest to x; -1 if there is none.
 *
 * A failure often comes from a disturbance that the plan knows nothing of. So if there is a law,
 * the plan bridges one sample, and more only while the state stays near it. */
static int fs_plan_node(const fs_solver *s, const double *x) {
    const int stage = s->plan_age + 1;
    double least = stage > 1 && s->target[FS_NOMINAL].has_law ? FS_ON_PLAN : INFINITY;
    int best = -1;
    if (stage >= s->plan_horizon)
        return -1;
    for (int i = s->tree.first[stage]; i < s->tree.first[stage + 1]; i++) {
        const double distance = fs_min(fs_distance(FS_ND, s->plan[i] + FS_NU, x), DBL_MAX);
        if (distance < least) {
            least = distance;
            best = i;
        }
    }
    return best;
}

FS_INTERNAL void fs_safe_input(const fs_solver *s, const double *x, double *u) {
    const int node = fs_plan_node(s, x);
    double v[FS_NV];
    if (node >= 0) {
        memcpy(v, s->plan[node], sizeof v);
    } else {
        memcpy(v + FS_NU, x, sizeof s->root);
        fs_terminal_law(s, FS_NOMINAL, v);
    }
    fs_limited_input(s, v, u);
}
