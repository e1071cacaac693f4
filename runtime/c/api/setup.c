/* The public functions that set a solver up and change its data. Each checks all its arguments
 * before it changes anything. */
#include "../sample/sample.h"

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
    if (given->deadline > 0.0 && !s->nlp.qp.timer.clock)
        return FS_NAMED(NO_CLOCK);
    if (FS_ACADOS &&
        (given->solver != FS_NAMED(SOLVER_SQP) || given->traditional > 0.0 || given->rps > 0.0))
        return FS_NAMED(UNSUPPORTED);
    if ((!FS_HAS_INTERIOR && given->solver == FS_NAMED(SOLVER_INTERIOR)) ||
        (!FS_HAS_FEASIBLE && given->solver == FS_NAMED(SOLVER_FEASIBLE)))
        return FS_NAMED(UNSUPPORTED);
    if (given->hessian != s->nlp.settings.hessian)
        fs_invalidate(&s->nlp);
    s->nlp.settings = *given;
    fs_lead_preview(s);
    s->nlp.exact = given->hessian == FS_NAMED(HESSIAN_EXACT);
    s->nlp.qp.timer.deadline = given->deadline;
    return FS_NAMED(OK);
}

void FS_PUBLIC(get_settings)(const fs_solver *s, FS_PUBLIC(settings) * settings) {
    *settings = s->nlp.settings;
}

fs_error FS_PUBLIC(set_clock)(fs_solver *s, FS_PUBLIC(clock) clock, void *context) {
    if (!clock && s->nlp.settings.deadline > 0.0)
        return FS_NAMED(NO_CLOCK);
    s->nlp.qp.timer.clock = clock;
    s->nlp.qp.timer.context = context;
    return FS_NAMED(OK);
}

fs_error FS_PUBLIC(set_parameters)(fs_solver *s, const fs_real *values, int stages) {
    if (stages < 1 || stages > FS_MAX_HORIZON + 1 ||
        (FS_NP > 0 && (!values || !fs_all_finite(stages * FS_NP, values))))
        return FS_NAMED(BAD_ARGUMENT);
    fs_note_parameters(s, values);
    if (fs_load_preview(s, values, stages)) {
        fs_invalidate(&s->nlp);
        s->nlp.weighed = 0;
    }
    fs_targets_are_due(s);
    return FS_NAMED(OK);
}

fs_error FS_PUBLIC(set_limit)(fs_solver *s, int row, fs_real lower, fs_real upper) {
    if (row < 0 || row >= FS_NB + FS_NG || !(lower <= upper) || lower == INFINITY ||
        upper == -INFINITY)
        return FS_NAMED(BAD_ARGUMENT);
    /* A constraint with an uncertain parameter goes on for one row per realisation. */
    do {
        const fs_real offset = row < FS_NB ? fs_offset[fs_bounded[row]] : 0.0;
        s->limit[row][0] = lower;
        s->limit[row][1] = upper;
        s->nlp.lower[row] = (lower - offset) / fs_row_scale[row];
        s->nlp.upper[row] = (upper - offset) / fs_row_scale[row];
    } while (++row < FS_NB + FS_NG && fs_row_realisation[row] > 0);
    for (int i = 0; i < s->nlp.tree.nodes; i++)
        for (int j = 0; j < FS_NU; j++)
            s->nlp.now->point[i].v[j] =
                fs_clamp(s->nlp.now->point[i].v[j], s->nlp.lower[j], s->nlp.upper[j]);
    fs_invalidate(&s->nlp);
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
    s->nlp.adapts = horizon == 0;
    fs_longest_next(s);
    return FS_NAMED(OK);
}

fs_error FS_PUBLIC(select_tree)(fs_solver *s, int tree) {
    if (tree < 0 || tree >= FS_TREES)
        return FS_NAMED(BAD_ARGUMENT);
    s->bank = fs_bank + tree * FS_HORIZONS;
    fs_tree_build(&s->nlp.tree, fs_depths[tree], fs_probabilities, FS_NOMINAL);
    fs_tree_select(&s->nlp.tree, &s->bank[FS_HORIZONS - 1]);
    s->warm = s->guessed = s->plan_horizon = 0;
    fs_longest_next(s);
    return FS_NAMED(OK);
}

fs_error FS_PUBLIC(node)(const fs_solver *s, int node, int *parent, int *realisation,
                         fs_real *probability) {
    if (node < 0 || node >= s->nlp.tree.first[FS_MAX_HORIZON + 1] || !parent || !realisation ||
        !probability)
        return FS_NAMED(BAD_ARGUMENT);
    *parent = s->nlp.tree.node[node].parent;
    *realisation = FS_KEPT(s, s->nlp.tree.node[node].realisation);
    *probability = s->nlp.tree.node[node].probability;
    return FS_NAMED(OK);
}

void FS_PUBLIC(reset)(fs_solver *s) {
    s->warm = s->guessed = s->has_root = s->plan_horizon = s->plan_age = 0;
    s->nlp.last_cut = 0;
    s->nlp.work.integrator.refinements = 0;
    fs_restart_branches(s);
    memset(&s->nlp.lookout, 0, sizeof s->nlp.lookout);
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
    s->nlp.now = &s->nlp.iterates.other;
    s->nlp.trial = &s->nlp.iterates.one;
    fs_swap_iterates(&s->nlp);
    s->nlp.qp.tree = &s->nlp.tree;
#if FS_SENSORS
    s->estimate.observer = FS_OBSERVER(make)(start + fs_aligned(sizeof(fs_solver)));
#endif
#if FS_HPIPM
    s->nlp.qp.interior.bytes = fs_hpipm_bytes();
    s->nlp.qp.interior.memory =
        start + (FS_PUBLIC(memory_bytes)() - FS_ALIGNMENT - s->nlp.qp.interior.bytes);
#endif
    FS_PUBLIC(set_settings)(s, &fs_default_settings);
    for (int j = 0; j < FS_NV; j++)
        s->nlp.qp.unit[j] = s->nlp.qp.lightest = 1.0;
    s->nlp.adapts = FS_ADAPTIVE;
    s->fixed_horizon = FS_ADAPTIVE ? 0 : fs_bank[0].horizon;
    FS_PUBLIC(select_tree)(s, 0);
    for (int row = 0; row < FS_NB + FS_NG; row++) {
        FS_PUBLIC(set_limit)(s, row, fs_row_lower[row], fs_row_upper[row]);
        s->nlp.soft[row] = fs_row_soft[row] * fs_row_scale[row] / FS_COST_SCALE;
#if FS_QUADRATIC
        s->nlp.qp.bend[row] =
            2.0 * fs_row_quadratic[row] * fs_row_scale[row] * fs_row_scale[row] / FS_COST_SCALE;
        if (fs_row_quadratic[row] > 0.0)
            s->nlp.soft[row] = fs_max(s->nlp.soft[row], FS_NO_WEIGHT);
#endif
        s->nlp.qp.resolution[row] = FS_RESOLUTION;
    }
    fs_error error = FS_PUBLIC(select_point)(s, 0);
    fs_update_targets(s); /* from here on, they follow the parameters */
    FS_PUBLIC(reset)(s);
    fs_set_elastic(&s->nlp, FS_MOST_ELASTIC);
#if FS_ACADOS
    if (error == FS_NAMED(OK))
        error = fs_acados_create(&s->nlp);
#endif
    *solver = error == FS_NAMED(OK) ? s : NULL;
    return error;
}

void FS_PUBLIC(release)(fs_solver *s) {
#if FS_ACADOS
    if (s)
        fs_acados_destroy(&s->nlp);
#endif
    (void)s;
}
