/* From a measurement to the root of the problem, through the delay. */
#include "control.h"

/* Delayed inputs are known exactly, and so are recalled. A delayed state was only predicted when it
 * was recorded, so from the first whole sample on, it follows from the new measurement instead. */
FS_INLINE int fs_is_recalled(int age, int whole) {
    return !FS_DELAYS_STATES || age >= whole - 1;
}

static void fs_pose_delay(fs_solver *s, fs_real samples, int back) {
    const int whole = (int)samples;
    const fs_real part = samples - whole;
    fs_delay *delay = &s->ocp.delay;
    delay->stages = 0;
    for (int age = whole - (part == 0.0); age >= 0; age--) {
        fs_delay_stage *stage = &delay->stage[delay->stages++];
        stage->share = age == whole ? part : 1.0;
        stage->recalls = fs_is_recalled(age, whole);
        fs_scale_input(s->applied[age + back], stage->input);
        fs_recall_history(s, age + back, stage->history);
        fs_early_parameters(s, age == whole ? 0 : whole - 1 - age, stage->parameters);
    }
}

/* Takes the branches from `first` on through the delay, one in each lane. */
static void fs_predict_branches(fs_solver *s, const fs_real *v, int first, int step) {
    for (int l = 0; l < FS_LANES; l++)
        fs_gather(&s->work, l, v, 0, first + l * step < FS_NR ? first + l * step : first);
    fs_pass_delay(&s->work, NULL);
}

FS_INTERNAL FS_COMPACT void fs_root_state(fs_solver *s, const fs_real *x, fs_real samples, int back,
                                          fs_real *root) {
    fs_delay *delay = &s->ocp.delay;
    fs_real v[FS_NV] = {0.0};
    for (int j = FS_NU; j < FS_NV; j++)
        v[j] = j < FS_NU + FS_NM ? (x[j - FS_NU] - fs_offset[j]) / fs_scale[j]
               : s->warm         ? s->work.now->point[0].v[j]
                                 : (fs_start[j] - fs_offset[j]) / fs_scale[j];
    fs_start_history(s, v + FS_NU);
    fs_pose_delay(s, samples, back);
    memcpy(delay->measured, v + FS_NU, sizeof delay->measured);
    if (delay->stages > 0) {
        fs_predict_branches(s, v, FS_NOMINAL, 0);
        for (int j = 0; j < FS_NY; j++)
            v[FS_NU + j] = delay->predicted[j] = FS_LANE(s->work.model.integrator.y[j], 0);
    }
    fs_scale_input(s->applied[back], v);

    if (fs_is_recalled(-1, (int)samples) || !fs_all_finite(FS_NH, v + FS_NU + FS_NM))
        fs_recall_history(s, back - 1, v + FS_NU + FS_NM);
    if (FS_NA > 0) {
        fs_real settled[FS_NV];
        memcpy(settled, v, sizeof v);
        fs_recall_history(s, back, settled + FS_NU + FS_NM); /* z belongs to the sample before */
        fs_advance(&s->work, settled, 0.0);
        if (fs_all_finite(FS_NV, settled))
            memcpy(v + FS_NS, settled + FS_NS, FS_NA * sizeof(fs_real));
    }
    for (int j = 0; j < FS_NPREV; j++)
        v[FS_NU + FS_NY + j] = v[fs_remembered[j]];
    memcpy(root, v + FS_NU, sizeof s->root);
}

FS_INTERNAL void fs_spread_root(fs_solver *s) {
#if FS_HAS_SPREAD
    fs_delay *delay = &s->ocp.delay;
    const fs_real none[FS_NV] = {0.0};
    for (int first = 0; delay->stages > 0 && first < FS_NR; first += FS_LANES) {
        fs_predict_branches(s, none, first, 1);
        for (int l = 0; l < FS_LANES && first + l < FS_NR; l++)
            for (int j = 0; j < FS_NY; j++)
                delay->spread[first + l][j] =
                    FS_LANE(s->work.model.integrator.y[j], l) - delay->predicted[j];
    }
#endif
    (void)s;
}

/* Notes the delayed states that the measurement gives for the next sample's delay to begin with. */
static void fs_revise_history(fs_solver *s) {
#if FS_DELAYS_STATES
    const fs_real none[FS_NV] = {0.0};
    const int stages = s->ocp.delay.stages, whole = (int)s->settings.delay;
    s->ocp.delay.stages -= whole - 1;
    if (whole > 0)
        fs_predict_branches(s, none, FS_NOMINAL, 0);
    s->ocp.delay.stages = stages;
    for (int j = 0; j < FS_NH; j++)
        s->history.revised[j] = FS_LANE(s->work.model.integrator.y[FS_NM + j], 0);
    s->history.revised_at = fs_all_finite(FS_NH, s->history.revised) ? whole : 0;
#endif
    (void)s;
}

/* A predicted root keeps the last sample's delay, whose spread is the best guess of the next. */
FS_INTERNAL FS_COMPACT void fs_pose_root(fs_solver *s, const fs_real *x) {
    fs_real v[FS_NV];
    if (x) {
        fs_root_state(s, x, s->settings.delay, 0, s->ocp.root);
        fs_revise_history(s);
        return;
    }
#if FS_DELAYS_STATES
    s->history.revised_at = 0;
#endif
    fs_scale_input(s->applied[0], v);
    memcpy(v + FS_NU, s->root, sizeof s->root);
    fs_advance(&s->work, v, 1.0);
    fs_recall_history(s, -1, v + FS_NU + FS_NM);
    memcpy(s->ocp.root, v + FS_NU, sizeof s->root);
}

FS_INTERNAL void fs_record_root(fs_solver *s) {
    memcpy(s->root, s->ocp.root, sizeof s->root);
    fs_record_history(s);
}
