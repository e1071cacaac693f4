/* Example 1 of Suwartadi, Kungurtsev and Jäschke (2017), through the runtime's path following.
 * The parameter t is the state, and the paper's x is the input. */
#include "forestep.c"

#include "check.h"

static void check_step(fs_solver *s, int path, double first, double second) {
    const double from[] = {1.0, -2.0}, t[] = {0.0, 1.0};
    FS_PUBLIC(result) result;
    s->settings.path = path;

    /* The paper's inexact solution at t = 0, with the multipliers (4, 0). */
    fs_pose_root(s, &t[0]);
    fs_start_cold(&s->work, FS_AT_ROOT, 0);
    for (int i = 0; i < 2; i++) {
        memset(&s->work.now->point[i], 0, sizeof s->work.now->point[i]);
        s->work.now->point[i].v[FS_NU] = s->ocp.root[0];
    }
    fs_scale_input(from, s->work.now->point[0].v);
    s->work.now->point[0].mu[FS_NB] = 4.0 * fs_row_scale[FS_NB] / FS_COST_SCALE;
    fs_set_elastic(&s->work, 1e2);
    s->work.prepared = s->converged = 1;

    CHECK(FS_PUBLIC(feedback)(s, &t[1], &result) == FS_NAMED(PATH_FOLLOWED));
    CHECK(result.iterations == 1);
    CHECK(fabs(result.u[0] - from[0] - first) < 1e-8 &&
          fabs(result.u[1] - from[1] - second) < 1e-8);
    CHECK(fabs(s->work.now->point[0].mu[FS_NB] * FS_COST_SCALE / fs_row_scale[FS_NB] - 2.0) < 1e-6);
}

int main(void) {
    static char memory[FS_NAMED(MEMORY_BYTES)];
    fs_solver *s;
    CHECK(FS_PUBLIC(init)(&s, memory, sizeof memory) == FS_NAMED(OK));
    check_step(s, FS_NAMED(PATH_PREDICTOR), 0.0, 1.0);
    check_step(s, FS_NAMED(PATH_CORRECTOR), -1.0, 1.0);
    return 0;
}
