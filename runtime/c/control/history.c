/* The states that the user does not measure, such as those of a dead time. They are the last FS_NH
 * of x, and the controller carries them from each root to the next by the model. */
#include "../control/control.h"

#if FS_NH
#define FS_WILD 1e2 /* scales */

/* Moves the unmeasured states in v on by a sample. One that the model cannot give stays. */
static void fs_pass_sample(fs_solver *s, fs_real *v) {
    fs_real after[FS_NV], again[FS_NV];
    memcpy(after, v, sizeof after);
    fs_advance(&s->work, after, 1.0);
    /* The model adds a change, so a wild value would leave its rounding in the next. No delayed
     * value depends on the one that it replaces, so that can be left out. */
    for (int j = FS_NU + FS_NM; j < FS_NS; j++)
        if (fabs(v[j]) > FS_WILD && !(fabs(v[j]) <= FS_WILD * fabs(after[j]))) {
            memcpy(again, v, sizeof again);
            again[j] = 0.0;
            fs_advance(&s->work, again, 1.0);
            after[j] = again[j];
        }
    for (int j = FS_NU + FS_NM; j < FS_NS; j++)
        v[j] = isfinite(after[j]) ? after[j] : v[j];
}

static void fs_foresee_history(fs_solver *s) {
    fs_real v[FS_NV];
    fs_scale_input(s->applied[0], v);
    memcpy(v + FS_NU, s->root, sizeof s->root);
    fs_pass_sample(s, v);
    memcpy(s->history.next, v + FS_NU + FS_NM, sizeof s->history.next);
    memcpy(s->history.input, s->applied[0], sizeof s->history.input);
}

/* Before the first sample, the past is the last input and these scaled measured states, held. */
static void fs_start_history(fs_solver *s, const fs_real *x) {
    fs_real v[FS_NV];
    if (s->has_root)
        return;
    memcpy(v + FS_NU, x, FS_NM * sizeof(fs_real));
    fs_scale_input(s->applied[0], v);
    for (int j = FS_NU + FS_NM; j < FS_NV; j++)
        v[j] = (fs_start[j] - fs_offset[j]) / fs_scale[j];
    for (int pass = 0; pass < FS_NH; pass++)
        fs_pass_sample(s, v);
    memcpy(s->history.next, v + FS_NU + FS_NM, sizeof s->history.next);
    for (int age = 0; age <= FS_MAX_DELAY; age++)
        memcpy(s->history.past[age], s->history.next, sizeof s->history.next);
}

/* Gives those that go with applied[age]; with an age of -1, with the coming input. */
static void fs_recall_history(fs_solver *s, int age, fs_real *to) {
    if (s->has_root && fs_distance(FS_NU, s->history.input, s->applied[0]) > 0.0)
        fs_foresee_history(s);
    memcpy(to, age < 0 ? s->history.next : s->history.past[age], sizeof s->history.next);
}

/* Once a sample's root and input are settled. */
static void fs_record_history(fs_solver *s) {
    memmove(s->history.past[1], s->history.past[0], FS_MAX_DELAY * sizeof s->history.next);
    memcpy(s->history.past[0], s->root + FS_NM, sizeof s->history.next);
    if (s->history.revised_at > 0)
        memcpy(s->history.past[s->history.revised_at - 1], s->history.revised,
               sizeof s->history.next);
    fs_foresee_history(s);
}
#else
#define fs_start_history(s, x) ((void)0)
#define fs_recall_history(s, age, v) ((void)0)
#define fs_record_history(s) ((void)0)
#endif
