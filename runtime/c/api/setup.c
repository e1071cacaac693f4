/* The public functions that set a solver up and change its data. Each checks all its arguments
 * before it changes anything. */
#include "../control/control.h"

#define FS_ALIGNMENT 64

fs_error FS_PUBLIC(set_settings)(fs_solver *s, const FS_PUBLIC(settings) * given) {
    if (!given)
        return FS_NAMED(BAD_ARGUMENT);
    const int choices[] = {given->solver, given->hessian, given->path, given->horizon_update};
    const fs_real amounts[] = {given->tolerance, given->traditional, given->rps, given->deadline,
                               given->delay};
    for (int k = 0; k < 5; k++)
        if ((k < 4 && (choices[k] < 0 || choices[k] > (k == 0 ? FS_NAMED(SOLVER_INTERIOR) : 1))) ||
            !isfinite(amounts[k]) || amounts[k] < 0.0)
            return FS_NAMED(BAD_ARGUMENT);
    if (given->tolerance <= FS_EITHER(0.0, 0.99e-6) || given->rps > 1.0 ||
        given->delay > FS_MAX_DELAY || given->max_iterations < 0 || given->path_steps < 1)
        return FS_NAMED(BAD_ARGUMENT);
    if (given->deadline > 0.0 && !s->work.qp.timer.clock)
        return FS_NAMED(NO_CLOCK);
    if (FS_ACADOS &&
        (given->solver != FS_NAMED(SOLVER_SQP) || given->traditional > 0.0 || given->rps > 0.0))
        return FS_NAMED(UNSUPPORTED);
    if ((!FS_HAS_INTERIOR && given->solver == FS_NAMED(SOLVER_INTERIOR)) ||
        (!FS_HAS_FEASIBLE && given->solver == FS_NAMED(SOLVER_FEASIBLE)))
        return FS_NAMED(UNSUPPORTED);
    if (given->hessian != s->settings.hessian)
        fs_invalidate(&s->work);
    s->settings = *given;
    fs_lead_preview(s);
    s->work.exact = given->hessian == FS_NAMED(HESSIAN_EXACT);
    s->work.qp.timer.deadline = given->deadline;
    return FS_NAMED(OK);
}

void FS_PUBLIC(get_settings)(const fs_solver *s, FS_PUBLIC(settings) * settings) {
    *settings = s->settings;
}

fs_error FS_PUBLIC(set_clock)(fs_solver *s, FS_PUBLIC(clock) clock, void *context) {
    if (!clock && s->settings.deadline > 0.0)
        return FS_NAMED(NO_CLOCK);
    s->work.qp.timer.clock = clock;
    s->work.qp.timer.context = context;
    return FS_NAMED(OK);
}

fs_error FS_PUBLIC(set_parameters)(fs_solver *s, const fs_real *values, int stages) {
    if (stages < 1 || stages > FS_MAX_HORIZON + 1 ||
        (FS_NP > 0 && (!values || !fs_all_finite(stages * FS_NP, values))))
        return FS_NAMED(BAD_ARGUMENT);
    fs_note_parameters(s, values);
    if (fs_load_preview(s, values, stages)) {
        fs_invalidate(&s->work);
        s->work.weighed = 0;
    }
    fs_targets_are_due(s);
    return FS_NAMED(OK);
}

fs_error FS_PUBLIC(set_limit)(fs_solver *s, int row, fs_real lower, fs_real upper) {
    if (row < 0 || row >= FS_LIMITS || !(lower <= upper) || lower == INFINITY || upper == -INFINITY)
        return FS_NAMED(BAD_ARGUMENT);
    /* A constraint with an uncertain parameter goes on for one row per realisation. */
    do {

        s->limit[row][0] = lower;
        s->limit[row][1] = upper;
        fs_pose_limit(s, row);
    } while (++row < FS_LIMITS && fs_row_realisation[row] > 0);
    for (int i = 0; i < s->ocp.tree.nodes; i++)
        for (int j = 0; j < FS_NU; j++)
            s->work.now->point[i].v[j] =
                fs_clamp(s->work.now->point[i].v[j], s->ocp.lower[j], s->ocp.upper[j]);
    fs_invalidate(&s->work);
    return FS_NAMED(OK);
}

fs_error FS_PUBLIC(set_previous_input)(fs_solver *s, const fs_real *u) {
    if (!u || !fs_all_finite(FS_NI, u))
        return FS_NAMED(BAD_ARGUMENT);
    for (int age = 0; age <= (s->has_root ? 0 : FS_MAX_DELAY); age++)
        memcpy(s->applied[age], u, FS_NI * sizeof(fs_real));
    return FS_NAMED(OK);
}

fs_error FS_PUBLIC(set_horizon)(fs_solver *s, int horizon) {
    if (horizon == 0 ? !FS_ADAPTIVE : fs_bank_entry(s, horizon)->horizon != horizon)
        return FS_NAMED(BAD_ARGUMENT);
    s->fixed_horizon = horizon;
    s->ocp.adapts = horizon == 0;
    fs_longest_next(s);
    return FS_NAMED(OK);
}

fs_error FS_PUBLIC(select_tree)(fs_solver *s, int tree) {
    if (tree < 0 || tree >= FS_TREES)
        return FS_NAMED(BAD_ARGUMENT);
    s->tree = tree;
    fs_tree_build(&s->ocp.tree, fs_depths[tree], fs_probabilities, FS_NOMINAL);
    fs_tree_select(&s->ocp.tree, &fs_entries(s)[FS_HORIZONS - 1]);
    s->warm = s->guessed = s->plan_horizon = 0;
    fs_longest_next(s);
    return FS_NAMED(OK);
}

fs_error FS_PUBLIC(node)(const fs_solver *s, int node, int *parent, int *realisation,
                         fs_real *probability) {
    if (node < 0 || node >= s->ocp.tree.first[FS_MAX_HORIZON + 1] || !parent || !realisation ||
        !probability)
        return FS_NAMED(BAD_ARGUMENT);
    *parent = s->ocp.tree.node[node].parent;
    *realisation = FS_KEPT(s, s->ocp.tree.node[node].realisation);
    *probability = s->ocp.tree.node[node].probability;
    return FS_NAMED(OK);
}

void FS_PUBLIC(reset)(fs_solver *s) {
    s->warm = s->guessed = s->has_root = s->plan_horizon = s->plan_age = 0;
    s->last_cut = 0;

    s->work.model.integrator.refinements = 0;
    fs_restart_branches(s);
    memset(&s->multistart, 0, sizeof s->multistart);
    for (int age = 0; age <= FS_MAX_DELAY; age++)
        memcpy(s->applied[age], fs_start, sizeof s->applied[age]);
    fs_forget_estimate(s);
    fs_forget_slides(s);
    if (FS_SHRINKING)
        s->fixed_horizon = FS_MAX_HORIZON;
    fs_longest_next(s);
}

FS_INLINE size_t fs_aligned(size_t bytes) {
    return (bytes + FS_ALIGNMENT - 1) / FS_ALIGNMENT * FS_ALIGNMENT;
}

size_t FS_PUBLIC(memory_bytes)(void) {
    size_t bytes = FS_ALIGNMENT + fs_aligned(sizeof(fs_solver));
#if FS_SENSORS
    bytes += fs_aligned(FS_OBSERVER(bytes)(FS_LANES));
#endif
#if FS_HPIPM
    bytes += fs_hpipm_bytes();
#endif
    return bytes;
}

FS_INTERNAL fs_error fs_init(fs_solver **solver, void *memory, size_t bytes) {
    if (bytes < FS_PUBLIC(memory_bytes)())
        return FS_NAMED(SMALL_MEMORY);
    char *start = (char *)memory + (FS_ALIGNMENT - (uintptr_t)memory % FS_ALIGNMENT) % FS_ALIGNMENT;
    fs_solver *s = memset(start, 0, sizeof(fs_solver));
    s->work.ocp = &s->ocp;
    s->work.settings = &s->settings;
    s->search.work = &s->work;
    s->work.now = &s->work.iterates.other;
    s->work.trial = &s->work.iterates.one;
    fs_swap_iterates(&s->work);
    s->work.qp.tree = &s->ocp.tree;
#if FS_SENSORS
    s->observer = FS_OBSERVER(make)(start + fs_aligned(sizeof(fs_solver)));
#endif
#if FS_HPIPM
    s->work.qp.interior.bytes = fs_hpipm_bytes();
    s->work.qp.interior.memory =
        start + (FS_PUBLIC(memory_bytes)() - FS_ALIGNMENT - s->work.qp.interior.bytes);
#endif
    FS_PUBLIC(set_settings)(s, &fs_default_settings);
    for (int j = 0; j < FS_NV; j++)
        s->work.qp.unit[j] = s->work.qp.lightest = 1.0;
    s->ocp.adapts = FS_ADAPTIVE;
    s->fixed_horizon = FS_ADAPTIVE ? 0 : fs_bank[0].horizon;
    FS_PUBLIC(select_tree)(s, 0);
    for (int row = 0; row < FS_LIMITS; row++) {
        FS_PUBLIC(set_limit)(s, row, fs_row_lower[row], fs_row_upper[row]);
        s->ocp.soft[row] = fs_row_soft[row] * fs_row_scale[row] / FS_COST_SCALE;
#if FS_QUADRATIC
        s->work.qp.bend[row] =
            2.0 * fs_row_quadratic[row] * fs_row_scale[row] * fs_row_scale[row] / FS_COST_SCALE;
        if (fs_row_quadratic[row] > 0.0)
            s->ocp.soft[row] = fs_max(s->ocp.soft[row], FS_NO_WEIGHT);
#endif
        s->work.qp.resolution[row] = FS_RESOLUTION;
    }
    for (int row = FS_LIMITS; fs_is_between(row); row++) {
        s->ocp.soft[row] = s->ocp.soft[fs_declared_row(row)];
#if FS_QUADRATIC
        s->work.qp.bend[row] = s->work.qp.bend[fs_declared_row(row)];
#endif
        s->work.qp.resolution[row] = FS_RESOLUTION;
    }
    fs_error error = FS_PUBLIC(select_point)(s, 0);
    fs_update_targets(s); /* from here on, they follow the parameters */
    FS_PUBLIC(reset)(s);
    fs_set_elastic(&s->work, FS_MOST_ELASTIC);
#if FS_ACADOS
    if (error == FS_NAMED(OK) && !fs_acados_create(&s->work, &s->search.acados))
        error = FS_NAMED(SMALL_MEMORY);
#endif
    *solver = error == FS_NAMED(OK) ? s : NULL;
    return error;
}

void FS_PUBLIC(release)(fs_solver *s) {
#if FS_ACADOS
    if (s)
        fs_acados_destroy(&s->search.acados);
#endif
    (void)s;
}
