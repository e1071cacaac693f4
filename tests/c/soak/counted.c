/* The runtime, with its work in each call counted by -finstrument-functions and compared with the
 * bound in docs/c.md. It reads none of the runtime's own counts. It needs one lane.
 *
 * With ESTIMATOR, this is the second unit, which only tells the first its functions. */
#include <stdio.h>

#define UNSEEN __attribute__((no_instrument_function))
#define ADDRESS(function) ((void *)(function))

#ifdef ESTIMATOR
#include "estimator.c"

void *const window_factor = ADDRESS(fs_riccati_factor);
void *const window_integrate = ADDRESS(fs_integrate_groups);
const int window_samples = FS_WINDOW + 1;
#else
#define plant_step uncounted_step
#define plant_prepare uncounted_prepare
#define plant_feedback uncounted_feedback
#define plant_observe uncounted_observe
#include "forestep.c"
#undef plant_step
#undef plant_prepare
#undef plant_feedback
#undef plant_observe

extern void *const window_factor, *const window_integrate;
extern const int window_samples;

static const fs_solver *running;
static int aside; /* within what the manual bounds apart */
static double passes, most_share;

static UNSEEN int is_aside(void *function) {
#if FS_RETARGET
    if (function == ADDRESS(fs_design_targets) || function == ADDRESS(fs_design_target))
        return 1;
#endif
#if FS_CRITICAL
    if (function == ADDRESS(fs_probe_advance) || function == ADDRESS(fs_probe_from))
        return 1;
#endif
    return function == ADDRESS(fs_advance_lanes);
}

UNSEEN void __cyg_profile_func_enter(void *function, void *site) {
    (void)site;
    aside += is_aside(function);
    if (!running || aside)
        return;
    passes += function == ADDRESS(fs_riccati_factor);
    if (function == ADDRESS(fs_integrate_groups) || function == ADDRESS(fs_flow))
        passes += 1.0 / (running->ocp.tree.nodes - 1);
#if FS_SENSORS
    passes += function == window_factor      ? 1.0
              : function == window_integrate ? 1.0 / window_samples
                                             : 0.0;
#endif
}

UNSEEN void __cyg_profile_func_exit(void *function, void *site) {
    (void)site;
    aside -= is_aside(function);
}

static UNSEEN void count_from(const fs_solver *s) {
    running = s;
    passes = 0.0;
}

static UNSEEN int within(double bound, int status) {
    most_share = passes / bound > most_share ? passes / bound : most_share;
    running = NULL;
    return status;
}

static UNSEEN double bound(const fs_solver *s) {
    return 650.0 + 150.0 * s->settings.max_iterations;
}

#define COUNTED(name)                                                                              \
    UNSEEN fs_status plant_##name(fs_solver *s, const fs_real *x, plant_result *result) {          \
        count_from(s);                                                                             \
        return within(bound(s), uncounted_##name(s, x, result));                                   \
    }
COUNTED(step)
COUNTED(prepare)
COUNTED(feedback)

#if FS_SENSORS
UNSEEN plant_estimate_status plant_observe(fs_solver *s, const fs_real *y, plant_estimate *to) {
    count_from(s);
    return within(2100.0 + 4.0 * PLANT_NE, uncounted_observe(s, y, to));
}
#endif

static UNSEEN __attribute__((destructor)) void report(void) {
    fprintf(stderr, "%g\n", most_share); /* of the bound, in the costliest call */
}
#endif
