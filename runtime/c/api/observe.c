/* The public functions of the estimator. */
#include "../control/control.h"

#define FS_LARGEST_ESTIMATE FS_EITHER(1e100, 1e15) /* its square must be finite in any units */
#define FS_FIT_PASSES 2000 /* over the window, under max_iterations; a fit seldom takes 50 */

FS_PUBLIC(estimate_status)
FS_PUBLIC(observe)(fs_solver *s, const fs_real *y, FS_PUBLIC(estimate) * estimate) {
    FS_PUBLIC(estimate) *report = estimate ? estimate : &s->estimate.unwanted;
    fs_timer *timer = &s->work.qp.timer;
    fs_start_timer(timer, s->settings.max_iterations > 0 ? FS_FIT_PASSES : 0);
    if (s->estimate.observed)
        FS_PUBLIC(skip)(s);
    fs_estimate_now(s);
    fs_early_parameters(s, 0, s->estimate.parameters);
    FS_OBSERVER(correct)(s->observer, y, s->estimate.parameters, timer, report);
    s->estimate.observed = 1;
    fs_adopt_estimate(s);
    memcpy(report->x, s->estimate.value, sizeof report->x);
#if FS_DRIFTING
    memcpy(report->parameters, s->estimate.value + FS_NM, sizeof report->parameters);
#endif
    report->seconds = fs_time(timer);
    return (FS_PUBLIC(estimate_status))report->status;
}

fs_error FS_PUBLIC(set_estimate)(fs_solver *s, const fs_real *values, const fs_real *spread) {
    for (int j = 0; j < FS_NAMED(NE); j++)
        if ((values && fabs(values[j]) > FS_LARGEST_ESTIMATE) ||
            (spread && (spread[j] < 0.0 || spread[j] > FS_LARGEST_ESTIMATE)))
            return FS_NAMED(BAD_ARGUMENT);
    fs_estimate_now(s);
    FS_OBSERVER(set)(s->observer, values, spread);
    fs_adopt_estimate(s);
    return FS_NAMED(OK);
}
