/* The public functions that read the last good plan. */
#include "../control/control.h"

/* The plan, plus the QP's d if `moved`, in the user's units. Its angles go on from those of
 * the state `from`. */
static void fs_write_plan(const fs_solver *s, int moved, const fs_real *from, fs_real *x,
                          fs_real *u) {
    fs_real first[FS_NM];
    for (int j = 0; FS_ANGLES && j < FS_NM; j++)
        first[j] = (from[j] - fs_offset[FS_NU + j]) / fs_scale[FS_NU + j];
    for (int i = 0; i < s->ocp.tree.first[s->plan_horizon + 1]; i++) {
        fs_real v[FS_NS];
        for (int j = 0; j < FS_NS; j++)
            v[j] = s->plan[i][j] + (moved ? s->work.qp.step[i].d[j] : 0.0);
        fs_turn_with_root(s->plan[0] + FS_NU, first, v + FS_NU);
        for (int j = 0; j < FS_NS; j++)
            v[j] = fs_offset[j] + fs_scale[j] * v[j];
        for (int j = 0; !moved && j < FS_NU; j++)
            v[j] = fs_clamp(v[j], s->limit[j][0], s->limit[j][1]);
        if (x)
            memcpy(x + (size_t)i * FS_NM, v + FS_NU, FS_NM * sizeof(fs_real));
        if (u && i < s->ocp.tree.first[s->plan_horizon])
            memcpy(u + (size_t)i * FS_NI, v, FS_NI * sizeof(fs_real));
    }
}

int FS_PUBLIC(plan)(const fs_solver *s, fs_real *x, fs_real *u) {
    if (s->plan_horizon == 0)
        return 0;
    fs_write_plan(s, 0, s->measured, x, u);
    return s->ocp.tree.first[s->plan_horizon + 1];
}

/* As fs_write_plan. Returns the number of nodes. */
static int fs_write_algebraics(const fs_solver *s, int moved, fs_real *z) {
    const int nodes = s->plan_horizon ? s->ocp.tree.first[s->plan_horizon + 1] : 0;
    for (int i = 0; z && i < nodes; i++)
        for (int j = FS_NS; j < FS_NS + FS_NA; j++)
            *z++ = fs_offset[j] +
                   fs_scale[j] * (s->plan[i][j] + (moved ? s->work.qp.step[i].d[j] : 0.0));
    return nodes;
}

int FS_PUBLIC(plan_algebraics)(const fs_solver *s, fs_real *z) {
    return fs_write_algebraics(s, 0, z);
}

int FS_PUBLIC(plan_times)(const fs_solver *s, fs_real *times) {
    const int *first = s->ocp.tree.first;
    fs_real samples = 0.0;
    if (s->plan_horizon == 0)
        return 0;
    for (int stage = 0; times && stage <= s->plan_horizon; stage++) {
        for (int i = first[stage]; i < first[stage + 1]; i++)
            times[i] = samples * fs_stretch(s) * FS_NAMED(SAMPLE_TIME);
        samples += FS_LENGTH(stage) - (stage + 1 == s->plan_horizon ? FS_OVERRUN(&s->ocp) : 0.0);
    }
    return first[s->plan_horizon + 1];
}

fs_error FS_PUBLIC(sensitivity)(fs_solver *s, const fs_real *state, fs_real *x, fs_real *u) {
    fs_real root[FS_NX];
    if (!state || !fs_all_finite(FS_NM, state))
        return FS_NAMED(BAD_ARGUMENT);
    if (!fs_holds_solution(s))
        return FS_NAMED(NO_SOLUTION);
    const fs_delay delay = s->ocp.delay;
    fs_root_state(s, state, 0.0, 0, root);
    s->ocp.delay = delay;
    fs_align_angles(s->plan[0] + FS_NU, root);
    fs_guess_sides(&s->work);
    fs_refresh(&s->work, 0.0);
    fs_load_predictor(&s->work);
    for (int j = 0; j < FS_NX; j++)
        s->work.qp.root[j] = root[j] - s->plan[0][FS_NU + j];
    if (!fs_active_set_solve(&s->work.qp, 0.0, -1) || s->work.qp.shift > FS_SINGULAR)
        return FS_NAMED(NO_SOLUTION);
    fs_write_plan(s, 1, state, x, u);
    return FS_NAMED(OK);
}
