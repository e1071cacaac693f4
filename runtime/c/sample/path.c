/* Path following (Suwartadi, Kungurtsev and Jäschke 2017), with the root state as the parameter.
 *
 * The predictor's QP is their eq. 10 and the corrector's their eq. 12. Both start with the strongly
 * active rows held as equalities, so the Hessian need be positive only on that subspace, and rows
 * join and are released as the active-set method finds necessary. */
#include "sample.h"

#define FS_PATH_EXCHANGES 20
#define FS_PATH_HALVINGS 5
#define FS_PATH_REACH 0.5 /* a longer step is not trusted to one linearisation */

static int fs_path_qp(fs_nlp *s) {
    const fs_real started = fs_now(s);
    s->qp.rough = 1;
    const int solved = fs_active_set_solve(&s->qp, 0.0, FS_PATH_EXCHANGES);
    s->qp.rough = 0;
    s->result.qp_seconds += fs_now(s) - started;
    return solved && s->qp.shift <= FS_SINGULAR && fs_make_forecast(s).violation == 0.0;
}

static int fs_path_step(fs_nlp *s, const fs_real *root, fs_real share, int predictor) {
    fs_guess_sides(s);
    /* After fs_prepare nothing has drifted, so the first step finds its factors ready. */
    if (fs_refresh(s, 0.0))
        fs_measure(s, s->now);
    if (predictor)
        fs_load_predictor(s);
    else
        fs_load_qp(s);
    for (int j = 0; j < FS_NX; j++)
        s->qp.root[j] = share * (root[j] - s->now->point[0].v[FS_NU + j]);
    if (!fs_path_qp(s))
        return 0;
    if (predictor)
        fs_load_qp(s); /* for the true slope of the cost */
    const fs_forecast forecast = fs_make_forecast(s);
    if (!(forecast.size <= FS_PATH_REACH))
        return 0;
    fs_take_step(s, 1.0);
    s->trial->cost = s->now->cost + forecast.slope + fs_step_curvature(s);
    return 1;
}

FS_INTERNAL int fs_follow_path(fs_solver *solver, const fs_real *root, int most) {
    fs_nlp *s = &solver->nlp;
    /* The predictor takes its start for a solution, so it is no use after an early stop. */
    const int predictor = s->settings.path == FS_NAMED(PATH_PREDICTOR) && solver->converged;
    long long left = s->settings.path_steps; /* equal steps to the end of the path */
    int halvings = 0, steps = 0;
    left = most > 0 && left > most ? most : left;
    while (left > 0 && !fs_out_of_passes(&s->qp.timer)) {
        if (fs_path_step(s, root, 1.0 / (fs_real)left, predictor)) {
            memcpy(s->now->point, s->trial->point, (size_t)s->tree.nodes * sizeof(fs_point));
            fs_invalidate(s);
            steps++;
            left--;
        } else if (halvings++ < FS_PATH_HALVINGS && (most == 0 || steps + 2 * left <= most)) {
            left *= 2;
        } else {
            break;
        }
        if (left > 0 && fs_late(&s->qp.timer))
            break;
    }
    fs_invalidate(s); /* the factors may be rough */
    return left > 0 ? 0 : steps;
}
