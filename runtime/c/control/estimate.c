/* Keeps the observer in step with the samples, and the drifting parameters at its estimates.
 *
 * It predicts over a sample only when the next estimate is asked for, since until then the user may
 * still say which input was really applied. */
#include "control.h"

/* What acted over the last sample, given the delay from an input to its effect. */
static void fs_last_passage(const fs_solver *s, fs_passage *passage) {
    const int whole = (int)s->settings.delay;
    passage->part = s->settings.delay - whole;
    memcpy(passage->early, s->applied[whole + (passage->part > 0.0)], sizeof passage->early);
    memcpy(passage->late, s->applied[whole], sizeof passage->late);
    memcpy(passage->parameters, s->estimate.parameters, sizeof passage->parameters);
}

static void fs_set_drifting(fs_solver *s, const fs_real *values) {
    int moved = 0;
    for (int k = 0; k < FS_DRIFTING; k++)
        for (int stage = 0; stage <= FS_MAX_HORIZON; stage++) {
            fs_real *value = &s->ocp.parameters[stage][fs_drifting[k]];
            moved |= *value != values[k];
            *value = values[k];
        }
    if (moved)
        fs_parameters_moved(s);
}

FS_INTERNAL void fs_adopt_estimate(fs_solver *s) {
    FS_OBSERVER(read)(s->observer, s->estimate.value);
    fs_set_drifting(s, s->estimate.value + FS_NM);
}

FS_INTERNAL FS_APART const fs_real *fs_estimate_now(fs_solver *s) {
    fs_passage passage;
    if (!s->estimate.running) {
        fs_early_parameters(s, 0, s->estimate.parameters);
        fs_last_passage(s, &passage);
        FS_OBSERVER(start)(s->observer, s->estimate.given, &passage);
        fs_adopt_estimate(s);
    } else if (s->estimate.behind) { /* which leaves the drifting parameters as they are */
        fs_last_passage(s, &passage);
        FS_OBSERVER(predict)(s->observer, &passage);
        FS_OBSERVER(read)(s->observer, s->estimate.value);
    }
    s->estimate.running = 1;
    s->estimate.behind = 0;
    return s->estimate.value;
}

FS_INTERNAL void fs_estimate_falls_behind(fs_solver *s) {
    if (!s->estimate.running)
        return;
    fs_estimate_now(s);
    fs_early_parameters(s, 0, s->estimate.parameters);
    s->estimate.behind = 1;
    s->estimate.observed = 0;
}

FS_INTERNAL void fs_note_parameters(fs_solver *s, const fs_real *values) {
    fs_real changed[FS_NAMED(NE)];
    int any = 0;
    for (int j = 0; j < FS_NAMED(NE); j++)
        changed[j] = NAN;
    for (int k = 0; k < FS_DRIFTING; k++)
        if (values[fs_drifting[k]] != s->estimate.given[k]) {
            changed[FS_NM + k] = s->estimate.given[k] = values[fs_drifting[k]];
            any = 1;
        }
    if (any && s->estimate.running) {
        FS_OBSERVER(set)(s->observer, changed, NULL);
        FS_OBSERVER(read)(s->observer, s->estimate.value);
    }
}

FS_INTERNAL void fs_forget_estimate(fs_solver *s) {
    if (s->estimate.running)
        fs_set_drifting(s, s->estimate.given);
    s->estimate.running = s->estimate.observed = s->estimate.behind = 0;
}
