/* The plant over whole samples, as the closed loop runs it: one realisation in each lane. */
#include "simulate.h"

static void fs_set_parameters(fs_integrator *in, const fs_real *parameters, int stage) {
    for (int j = 0; j < FS_NP; j++)
        in->theta[j] = fs_splat(parameters[j]);
    in->theta[FS_NP] = fs_splat(stage);
    if (FS_GRID)
        in->theta[FS_NTHETA - 1] = fs_splat(1.0);
}

FS_INTERNAL void fs_enter_stage(fs_workspace *w, int stage) {
    const int known = stage < FS_MAX_HORIZON ? stage : FS_MAX_HORIZON;
    fs_set_parameters(&w->model.integrator, w->ocp->parameters[known], stage);
}

FS_INTERNAL void fs_advance_lanes(fs_workspace *w, fs_real share, fs_integration_error *error) {
    fs_integrator *in = &w->model.integrator;
#if FS_DURATION
    const fs_lane planned = in->v[FS_NI];
    in->v[FS_NI] = fs_splat(FS_SAMPLE_DURATION);
#endif
    fs_integrate(in, share, FS_VALUE);
    if (error && !FS_DISCRETE)
        fs_integrate_accurately(in, share, error);
#if FS_DURATION
    in->v[FS_NI] = planned;
#endif
    memcpy(in->v + FS_NU, in->y, sizeof in->y);
    for (int j = 0; j < FS_NPREV; j++)
        in->v[FS_NU + FS_NY + j] = in->v[fs_remembered[j]];
}

FS_INTERNAL void fs_pass_delay(fs_workspace *w, fs_integration_error *error) {
    const fs_delay *delay = &w->ocp->delay;
    fs_integrator *in = &w->model.integrator;
    for (int j = 0; j < FS_NY; j++)
        in->v[FS_NU + j] = fs_splat(delay->measured[j]);
    for (int k = 0; k < delay->stages; k++) {
        const fs_delay_stage *stage = &delay->stage[k];

        for (int j = 0; j < FS_NU; j++)
            in->v[j] = fs_splat(stage->input[j]);
        for (int j = 0; stage->recalls && j < FS_NH; j++)
            in->v[FS_NU + FS_NM + j] = fs_splat(stage->history[j]);
        fs_set_parameters(in, stage->parameters, 0);
        fs_advance_lanes(w, stage->share, error);
    }
}

FS_INTERNAL void fs_reach_root(fs_workspace *w, const fs_real *v, fs_integration_error *error) {
    const fs_delay *delay = &w->ocp->delay;
    fs_integrator *in = &w->model.integrator;
    if (delay->stages > 0)
        fs_pass_delay(w, error);
    for (int j = 0; j < FS_NV; j++) {
        const int moved = delay->stages > 0 && j >= FS_NU && j < FS_NU + FS_NY;
        in->v[j] = moved ? v[j] + (in->v[j] - delay->predicted[j - FS_NU]) : fs_splat(v[j]);
    }
    fs_enter_stage(w, 0);
}

FS_INTERNAL void fs_advance(fs_workspace *w, fs_real *v, fs_real share) {
    for (int l = 0; l < FS_LANES; l++)
        fs_gather(w, l, v, 0, FS_NOMINAL);
    fs_enter_stage(w, 0);
    fs_advance_lanes(w, share, NULL);
    fs_read_next(&w->model.integrator, 0, v + FS_NU);
}
