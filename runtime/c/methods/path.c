/* Path following (Suwartadi, Kungurtsev and Jäschke 2017), with the root state as the parameter.
 *
 * The predictor's QP is their eq. 10 and the corrector's their eq. 12. Both start with the strongly
 * active rows held as equalities, so the Hessian need be positive only on that subspace, and rows
 * join and are released as the active-set method finds necessary. */
#include "methods.h"

static int fs_path_qp(fs_workspace *w) {
    const fs_real started = fs_now(w);
    w->qp.rough = 1;
    const int solved = fs_active_set_solve(&w->qp, 0.0, FS_PATH_EXCHANGES);
    w->qp.rough = 0;
    w->result.qp_seconds += fs_now(w) - started;
    return solved && w->qp.shift <= FS_SINGULAR && fs_predict_step(w).violation == 0.0;
}

static int fs_path_step(fs_workspace *w, const fs_real *root, fs_real share, int predictor) {
    fs_guess_sides(w);
    /* After fs_prepare nothing has drifted, so the first step finds its factors ready. */
    if (fs_refresh(w, 0.0))
        fs_measure(w, w->now);
    if (predictor)
        fs_load_predictor(w);
    else
        fs_load_qp(w);
    for (int j = 0; j < FS_NX; j++)
        w->qp.root[j] = share * (root[j] - w->now->point[0].v[FS_NU + j]);
    if (!fs_path_qp(w))
        return 0;
    if (predictor)
        fs_load_qp(w); /* for the true slope of the cost */
    const fs_prediction prediction = fs_predict_step(w);
    if (!(prediction.size <= FS_LINEAR_REACH))
        return 0;
    fs_step_to_plan(w, 1.0);
    w->trial->cost = w->now->cost + prediction.slope + fs_step_curvature(w);
    return 1;
}

FS_INTERNAL fs_exit fs_follow_path(fs_workspace *w, const fs_real *root, int converged, int most,
                                   int *taken) {
    const int predictor = w->settings->path == FS_NAMED(PATH_PREDICTOR) && converged;
    long long left = w->settings->path_steps; /* equal steps to the end of the path */
    int halvings = 0, steps = 0;
    left = most > 0 && left > most ? most : left;
    while (left > 0 && !fs_out_of_passes(&w->qp.timer)) {
        if (fs_path_step(w, root, 1.0 / (fs_real)left, predictor)) {
            fs_copy_points(w, w->now->point, w->trial->point);
            fs_invalidate(w);
            steps++;
            left--;
        } else if (halvings++ < FS_PATH_HALVINGS && (most == 0 || steps + 2 * left <= most)) {
            left *= 2;
        } else {
            break;
        }
        if (left > 0 && fs_late(&w->qp.timer))
            break;
    }
    fs_invalidate(w); /* the factors may be rough */
    *taken = steps;
    return left > 0 ? FS_NO_PROGRESS : FS_PATH_ENDED;
}
