/* The public functions that run at each sample. */
#include "../control/control.h"

static void fs_begin(fs_solver *s) {
    FS_PUBLIC(result) *result = memset(&s->work.result, 0, sizeof *result);
    fs_start_timer(&s->work.qp.timer, fs_pass_limit(&s->work));
    fs_scale_input(s->applied[0], s->ocp.last_input);
    result->objective = result->residual = NAN;
    result->stationarity = result->violation = result->integration_error = NAN;
    result->input_error = NAN;
    for (int row = 0; row < FS_LIMITS; row++)
        result->margin[row] = result->price[row] = NAN;
}

static fs_status fs_report(fs_solver *s, fs_status status, FS_PUBLIC(result) * result) {
    s->work.result.status = status;
    s->work.result.next_horizon = s->next_horizon;
    s->work.result.seconds = fs_now(&s->work);
    s->work.qp.timer.most_passes = 0; /* the calls between samples have no budget */
    if (result)
        *result = s->work.result;
    return status;
}

/* A refused state changes nothing that a later call could see, so its input is the last one. */
static int fs_refuse(fs_solver *s, const fs_real *x) {
    int bad = 0;
    while (x && bad < FS_NM && isfinite(x[bad]))
        bad++;
    if (bad == FS_NM)
        return 0;
    for (int j = 0; j < FS_NI; j++)
        s->work.result.u[j] = fs_clamp(s->applied[0][j], s->limit[j][0], s->limit[j][1]);
    return fs_note_fault(&s->work, FS_NAMED(FAULT_STATE), 0, 0, bad, x ? x[bad] : NAN);
}

fs_status FS_PUBLIC(step)(fs_solver *s, const fs_real *x, FS_PUBLIC(result) * result) {
    fs_begin(s);
    x = x ? x : fs_estimate_now(s);
    return fs_report(s, fs_refuse(s, x) ? FS_NAMED(INVALID_STATE) : fs_step(s, x), result);
}

fs_status FS_PUBLIC(prepare)(fs_solver *s, const fs_real *x, FS_PUBLIC(result) * result) {
    fs_begin(s);
    x = x || s->has_root ? x : fs_estimate_now(s);
    const int refused = (x || !s->has_root) && fs_refuse(s, x);
    return fs_report(s, refused ? FS_NAMED(INVALID_STATE) : fs_prepare(s, x), result);
}

fs_status FS_PUBLIC(feedback)(fs_solver *s, const fs_real *x, FS_PUBLIC(result) * result) {
    fs_begin(s);
    x = x ? x : fs_estimate_now(s);
    return fs_report(s, fs_refuse(s, x) ? FS_NAMED(INVALID_STATE) : fs_feedback(s, x), result);
}

void FS_PUBLIC(skip)(fs_solver *s) {
    fs_skip(s);
}
