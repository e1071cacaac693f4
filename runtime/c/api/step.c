/* The public functions that run at each sample. */
#include "../sample/sample.h"

/* Advances v under the parameters of this row of the delay. */
static void fs_advance_early(fs_solver *s, fs_real *v, int row, fs_real share) {
    memcpy(s->aside, s->nlp.parameters[0], sizeof s->aside);
    fs_early_parameters(s, row, s->nlp.parameters[0]);
    fs_advance(&s->nlp, v, share);
    memcpy(s->nlp.parameters[0], s->aside, sizeof s->aside);
}

/* The root state for a measurement: scaled, predicted over the delay, with consistent algebraic
 * variables and the previous input. `back` is 1 for a sample whose input is already settled. */
static void fs_root_state(fs_solver *s, const fs_real *x, fs_real delay, int back, fs_real *root) {
    const int whole = (int)delay;
    const fs_real part = delay - whole;
    fs_real v[FS_NV];
    for (int j = FS_NU; j < FS_NV; j++)
        v[j] = j < FS_NU + FS_NM ? (x[j - FS_NU] - fs_offset[j]) / fs_scale[j]
               : s->warm         ? s->nlp.now->point[0].v[j]
                                 : (fs_start[j] - fs_offset[j]) / fs_scale[j];
    fs_start_history(s, v + FS_NU);
    for (int age = whole - (part == 0.0); age >= 0; age--) {
        fs_scale_input(s->applied[age + back], v);
        fs_recall_history(s, age + back, v);
        fs_advance_early(s, v, age == whole ? 0 : whole - 1 - age, age == whole ? part : 1.0);
    }
    fs_scale_input(s->applied[back], v);
    fs_recall_history(s, back - 1, v);
    if (FS_NA > 0) {
        fs_real settled[FS_NV];
        memcpy(settled, v, sizeof v);
        fs_recall_history(s, back, settled); /* z belongs to the sample before */
        fs_advance(&s->nlp, settled, 0.0);
        if (fs_all_finite(FS_NV, settled))
            memcpy(v + FS_NS, settled + FS_NS, FS_NA * sizeof(fs_real));
    }
    for (int j = 0; j < FS_NPREV; j++)
        v[FS_NU + FS_NY + j] = v[fs_remembered[j]];
    memcpy(root, v + FS_NU, sizeof s->root);
}

/* Puts into v the root that the model gives from the last one. */
static void fs_predict_root(fs_solver *s, fs_real *v) {
    fs_scale_input(s->applied[0], v);
    memcpy(v + FS_NU, s->root, sizeof s->root);
    fs_advance(&s->nlp, v, 1.0);
    fs_recall_history(s, -1, v);
}

static void fs_begin(fs_solver *s) {
    fs_start_timer(&s->nlp.qp.timer, fs_pass_limit(&s->nlp));
    fs_scale_input(s->applied[0], s->nlp.last_input);
    memset(&s->nlp.result, 0, sizeof s->nlp.result);
    s->nlp.result.objective = s->nlp.result.residual = NAN;
}

static fs_status fs_report(fs_solver *s, fs_status status, FS_PUBLIC(result) * result) {
    s->nlp.result.status = status;
    s->nlp.result.next_horizon = s->next_horizon;
    s->nlp.result.seconds = fs_now(&s->nlp);
    s->nlp.qp.timer.most_passes = 0; /* the calls between samples have no budget */
    if (result)
        *result = s->nlp.result;
    return status;
}

/* A refused state changes nothing that a later call could see, so its input is the last one. */
static int fs_refuse(fs_solver *s, const fs_real *x) {
    int bad = 0;
    while (x && bad < FS_NM && isfinite(x[bad]))
        bad++;
    if (bad == FS_NM)
        return 0;
    s->nlp.result.fault = FS_NAMED(FAULT_STATE);
    s->nlp.result.fault_index = bad;
    s->nlp.result.fault_amount = x ? x[bad] : NAN;
    for (int j = 0; j < FS_NI; j++)
        s->nlp.result.u[j] = fs_clamp(s->applied[0][j], s->limit[j][0], s->limit[j][1]);
    return 1;
}

static void fs_describe_plan(fs_solver *s) {
    s->nlp.result.objective = FS_COST_SCALE * s->nlp.trial->cost;
    s->nlp.result.in_region = fs_ends_in_region(s, s->nlp.trial);
    fs_limited_input(s, s->nlp.trial->point[0].v, s->nlp.result.u);
}

/* A sample has passed under this input. After its last sample, a batch stays one long. */
static void fs_pass_input(fs_solver *s, const fs_real *u) {
    fs_estimate_falls_behind(s);
    if (FS_SHRINKING && s->fixed_horizon > 1)
        s->next_horizon = --s->fixed_horizon;
    fs_age_tail(s);
    memmove(s->applied[1], s->applied[0], FS_MAX_DELAY * sizeof s->applied[0]);
    memmove(s->applied[0], u, FS_NI * sizeof(fs_real));
}

/* Settles the input of this sample. The horizon update is left pending if there is a good plan. */
static void fs_conclude(fs_solver *s, fs_status status, const fs_real *x, const fs_real *root) {
    const int good = fs_has_plan(status);
    s->nlp.result.horizon = s->nlp.tree.horizon;
    s->nlp.result.reason = s->fixed_horizon ? 0 : s->reason;
    if (good) {
        fs_describe_plan(s);
        fs_learn_cut(s);
        for (int i = 0; i < s->nlp.tree.nodes; i++)
            memcpy(s->plan[i], s->nlp.trial->point[i].v, sizeof s->plan[i]);
        s->plan_horizon = s->nlp.tree.horizon;
        s->plan_age = 0;
        fs_keep_continuation(s);
        memcpy(s->measured, x, sizeof s->measured);
    } else {
        fs_safe_input(s, root, s->nlp.result.u);
        s->plan_age += s->plan_age < FS_MAX_HORIZON;
        s->reason = FS_NAMED(REASON_FAILED);
    }
    s->next_horizon = s->fixed_horizon ? s->fixed_horizon : good ? 0 : FS_MAX_HORIZON;
    memcpy(s->root, root, sizeof s->root);
    s->has_root = 1;
    s->nlp.prepared = 0;
    s->converged = status == FS_NAMED(SOLVED);
    fs_pass_input(s, s->nlp.result.u);
    fs_record_history(s);
}

static void fs_settle_horizon(fs_solver *s) {
    if (s->next_horizon != 0)
        return;
    fs_follow_plan(s);
    s->next_horizon = fs_next_horizon(s);
}

fs_status FS_PUBLIC(step)(fs_solver *s, const fs_real *x, FS_PUBLIC(result) * result) {
    fs_real root[FS_NX];
    fs_begin(s);
    x = x ? x : fs_estimate_now(s);
    if (fs_refuse(s, x))
        return fs_report(s, FS_NAMED(INVALID_STATE), result);
    fs_settle_horizon(s);
    fs_follow_parameters(s);
    fs_root_state(s, x, s->nlp.settings.delay, 0, root);
    const fs_status status = fs_solve_scenarios(s, root);
    fs_conclude(s, status, x, root);
    fs_settle_horizon(s);
    return fs_report(s, status, result);
}

fs_status FS_PUBLIC(prepare)(fs_solver *s, const fs_real *x, FS_PUBLIC(result) * result) {
    fs_real v[FS_NV];
    fs_begin(s);
    x = x || s->has_root ? x : fs_estimate_now(s);
    if ((x || !s->has_root) && fs_refuse(s, x))
        return fs_report(s, FS_NAMED(INVALID_STATE), result);
    fs_settle_horizon(s);
    fs_follow_parameters(s);
    if (x) {
        fs_root_state(s, x, s->nlp.settings.delay, 0, v + FS_NU);
    } else {
        fs_predict_root(s, v);
    }
    const fs_status status = fs_solve_scenarios(s, v + FS_NU);
    s->nlp.result.horizon = s->next_horizon = s->nlp.tree.horizon;
    s->nlp.result.reason = s->fixed_horizon ? 0 : s->reason;
    s->nlp.prepared = 0;
    if (fs_has_plan(status)) {
        fs_describe_plan(s);
        if (status == FS_NAMED(SOLVED)) { /* the plan is one small step better than the iterate */
            fs_swap_iterates(&s->nlp);
            fs_invalidate(&s->nlp);
        }
        s->nlp.prepared = fs_factor_iterate(&s->nlp, 0.0);
    } else {
        fs_safe_input(s, v + FS_NU, s->nlp.result.u);
    }
    return fs_report(s, status, result);
}

fs_status FS_PUBLIC(feedback)(fs_solver *s, const fs_real *x, FS_PUBLIC(result) * result) {
    fs_real root[FS_NX];
    fs_status status = FS_NAMED(PATH_FOLLOWED);
    fs_begin(s);
    x = x ? x : fs_estimate_now(s);
    if (fs_refuse(s, x))
        return fs_report(s, FS_NAMED(INVALID_STATE), result);
    fs_follow_parameters(s);
    fs_root_state(s, x, s->nlp.settings.delay, 0, root);
    if (s->nlp.prepared)
        fs_align_angles(s->nlp.now->point[0].v + FS_NU, root);
    if (!s->nlp.prepared ||
        !(s->nlp.result.iterations = fs_follow_path(s, root, s->nlp.settings.max_iterations)) ||
        ((!FS_EXTEND || FS_ANCHORED(&s->nlp)) && fs_too_short(s, s->nlp.trial)) ||
        !fs_plan_covers_grid(s)) {
        s->nlp.result.fallback |= FS_NAMED(FALLBACK_FULL_SOLVE);
        s->nlp.result.iterations = 0; /* the solve has the whole budget, as after a lost path */
        fs_settle_horizon(s);
        status = fs_solve_scenarios(s, root);
    }
    fs_conclude(s, status, x, root);
    return fs_report(s, status, result);
}

void FS_PUBLIC(skip)(fs_solver *s) {
    fs_real v[FS_NV];
    if (FS_ESTIMATING(s)) {
        fs_root_state(s, fs_estimate_now(s), s->nlp.settings.delay, 0, v + FS_NU);
        s->has_root = 1;
    } else {
        fs_predict_root(s, v);
    }
    fs_pass_input(s, s->applied[0]);
    s->plan_age += s->plan_age < FS_MAX_HORIZON;
    memcpy(s->root, v + FS_NU, sizeof s->root);
    fs_record_history(s);
}
