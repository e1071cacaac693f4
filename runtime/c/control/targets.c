/* The terminal ingredients: to and from the user's units, and how they follow the parameters. */
#include "../control/control.h"

#define FS_NEAR_TARGET 0.05
#define FS_SAME_TARGET 0.01 /* a target that moves no further leaves the horizon as it is */
#define FS_DEEP_INSIDE 0.25 /* half way to the edge of a region */
#define FS_DEFAULT_REGION_PENALTY 1e2

/* The region row is scaled so that its gradient is of order one, like a bound's. */
static void fs_scale_region_row(fs_solver *s) {
    fs_real steepest = 1.0;
    for (int r = 0; r < FS_NR; r++)
        for (int j = 0; j < FS_NX; j++)
            steepest = fs_max(steepest, s->ocp.target[r].shape[j][j]);
    s->ocp.region_scale = 1.0 / sqrt(steepest);
    if (!FS_REGION)
        return;
    s->ocp.lower[FS_REGION_ROW] = -INFINITY;
    s->ocp.upper[FS_REGION_ROW] = s->ocp.region_scale;
    s->work.qp.resolution[FS_REGION_ROW] =
        fs_clamp(1e-6 * s->ocp.region_scale, FS_EITHER(1e-14, 1e-7), FS_RESOLUTION);
    if (FS_REGION_SOFT)
        s->work.qp.weight[FS_REGION_ROW] = s->ocp.soft[FS_REGION_ROW] =
            FS_REGION_PENALTY > 0.0 ? FS_REGION_PENALTY / FS_COST_SCALE / s->ocp.region_scale
                                    : FS_DEFAULT_REGION_PENALTY;
}

static FS_COMPACT void fs_load_target(fs_target *target, const FS_PUBLIC(target) * given) {
    const fs_real *scale = fs_scale + FS_NU;
    target->exists = given->exists;
    target->has_law = given->exists && fs_norm(FS_NU * FS_NX, given->K) > 0.0;
    target->has_region = fs_norm(FS_NX * FS_NX, given->region) > 0.0;
    fs_scale_input(given->u, target->v);
    for (int row = 0; row < FS_LIMITS; row++)
        target->mu[row] = given->limit_multipliers[row] * fs_row_scale[row] / FS_COST_SCALE;
    for (int j = 0; j < FS_NX; j++) {
        target->v[FS_NU + j] = (given->x[j] - fs_offset[FS_NU + j]) / scale[j];
        target->lambda[j] = given->multipliers[j] * scale[j] / FS_COST_SCALE;
        target->cost.gradient[j] = given->gradient[j] * scale[j] / FS_COST_SCALE;
        for (int k = 0; k < FS_NU; k++)
            target->K[k][j] = given->K[k * FS_NX + j] * scale[j] / fs_scale[k];
        for (int k = 0; k < FS_NX; k++) {
            const int at = j * FS_NX + k, mirror = k * FS_NX + j;
            const fs_real half = scale[j] * scale[k] / 2.0;
            target->cost.P[j][k] = (given->P[at] + given->P[mirror]) * half / FS_COST_SCALE;
            target->shape[j][k] = (given->region[at] + given->region[mirror]) * half;
        }
    }
    fs_real *theta = target->theta + FS_NP + 1 + FS_NUNCERTAIN;
    for (int j = 0; j < FS_NTARGET; j++)
        *theta++ = target->v[j];
    for (int j = 0; j < FS_NWEIGHTS; j++)
        *theta++ = given->weights[j];
}

static void fs_store_target(const fs_target *target, FS_PUBLIC(target) * to) {
    const fs_real *scale = fs_scale + FS_NU;
    memset(to, 0, sizeof *to);
    to->exists = target->exists;
    for (int k = 0; k < FS_NU; k++)
        to->u[k] = fs_offset[k] + fs_scale[k] * target->v[k];
    for (int row = 0; row < FS_LIMITS; row++)
        to->limit_multipliers[row] = target->mu[row] * FS_COST_SCALE / fs_row_scale[row];
    for (int j = 0; j < FS_NX; j++) {
        to->x[j] = fs_offset[FS_NU + j] + scale[j] * target->v[FS_NU + j];
        to->multipliers[j] = target->lambda[j] * FS_COST_SCALE / scale[j];
        to->gradient[j] = target->cost.gradient[j] * FS_COST_SCALE / scale[j];
        for (int k = 0; k < FS_NU; k++)
            to->K[k * FS_NX + j] = target->K[k][j] * fs_scale[k] / scale[j];
        for (int k = 0; k < FS_NX; k++) {
            to->P[j * FS_NX + k] = target->cost.P[j][k] * FS_COST_SCALE / (scale[j] * scale[k]);
            to->region[j * FS_NX + k] = target->shape[j][k] / (scale[j] * scale[k]);
        }
    }
    for (int j = 0; j < FS_NWEIGHTS; j++)
        to->weights[j] = target->theta[FS_NP + 1 + FS_NUNCERTAIN + FS_NTARGET + j];
}

static void fs_keep_targets(fs_solver *s) {
#if FS_RETARGET
    s->targeting.state.due = FS_SETTLED;
    s->targeting.state.failed = 0;
#endif
    (void)s;
}

/* The targets now belong to the last stage's parameters. */
static void fs_settle_targets(fs_solver *s) {
#if FS_RETARGET
    memcpy(s->targeting.state.parameters, s->ocp.parameters[FS_MAX_HORIZON],
           FS_NP * sizeof(fs_real));
#endif
    fs_keep_targets(s);
}

static void fs_replace_target(fs_solver *s, int realisation, const FS_PUBLIC(target) * given) {
    fs_target *target = &s->ocp.target[realisation];
    fs_real before[FS_NV];
    memcpy(before, target->v, sizeof before);
    fs_load_target(target, given);
    for (int j = 0; j < FS_NUNCERTAIN; j++)
        target->theta[FS_NP + 1 + j] = fs_realisations[realisation * FS_NUNCERTAIN + j];
    fs_restart_branch(s, realisation);
    fs_scale_region_row(s);
    fs_longest_next(s);
    /* A plan that leads somewhere else may lie in the basin of another minimum. */
    s->warm &= fs_distance(FS_NV, before, target->v) <= FS_NEAR_TARGET;
#if FS_DESIGNS
    memset(&s->targeting.design[realisation], 0, sizeof(fs_design));
    s->targeting.has_slid = 0;
#endif
    fs_settle_targets(s);
}

/* The user's own targets hold for the next sample, even if the parameters are set after them. */
static void fs_note_given(fs_solver *s) {
#if FS_RETARGET
    s->targeting.state.given = 1;
#endif
    (void)s;
}

static void fs_take_stored_targets(fs_solver *s, int point) {
    for (int r = 0; r < FS_NR; r++) {
        fs_replace_target(s, r, &fs_point_targets[point * FS_NR + r]);
#if FS_STANDS_IN
        memcpy(&s->ocp.target[r].stand_in,
               fs_point_stand_ins + (point * FS_NR + r) * FS_NX * (1 + FS_NX),
               sizeof s->ocp.target[r].stand_in);
#endif
    }
}

/* Whether the last stage's parameters are these. */
FS_INLINE int fs_ends_on(const fs_solver *s, const fs_real *parameters) {
    return fs_distance(FS_NP, s->ocp.parameters[FS_MAX_HORIZON], parameters) == 0.0;
}

#if FS_DESIGNS
/* Puts the candidates in force. Returns how far the targets have moved. */
static FS_COMPACT fs_real fs_take_candidates(fs_solver *s) {
    fs_targeting *t = &s->targeting;
    fs_real moved = 0.0;
    for (int r = 0; r < FS_NR; r++)
        moved = fs_max(moved, fs_distance(FS_NV, s->ocp.target[r].v, t->next[r].v));
    memcpy(s->ocp.target, t->next, sizeof t->next);
    memcpy(t->design, t->next_design, sizeof t->design);
    fs_scale_region_row(s);
    return moved;
}

/* The same for new parameters. The less they differ, the more of the last sample is kept. */
static FS_COMPACT void fs_adopt_targets(fs_solver *s) {
    const fs_targeting *t = &s->targeting;
    fs_workspace *w = &s->work;
    const fs_real moved = fs_take_candidates(s);
    if (t->state.due == FS_DRIFTED)
        w->outdated = 1;
    else
        fs_invalidate(w);
    /* A preview that moves along changes the far end, and the plan before that still fits. */
    s->warm &= moved <= FS_NEAR_TARGET || 2 * s->last_change > FS_MAX_HORIZON;
    w->prepared &= s->warm;
    /* From a preparation, the path leads to the new target or is lost. The tail has its own check.
     */
    const int shortens = s->fixed_horizon ? FS_EXTEND : !FS_TAIL;
    if (!w->prepared && moved > FS_SAME_TARGET && (shortens || !s->warm))
        fs_longest_next(s);
    for (int i = s->ocp.tree.inner; (t->new_law || FS_REGION) && i < s->ocp.tree.nodes; i++)
        w->drift[i] = INFINITY;
}

/* Designs targets for the last stage's parameters, and adopts them. Returns 0 if there are none. */
static int fs_redesign(fs_solver *s) {
    fs_targeting *t = &s->targeting;
    /* At a fixed horizon, a region that is no constraint is only reported on. */
    const int sample = t->state.due == FS_CHANGED || FS_REGION || FS_EXTEND || !s->fixed_horizon;
    if (!fs_design_targets(&s->work, t, s->ocp.parameters[FS_MAX_HORIZON], t->state.due, sample))
        return 0;
    fs_adopt_targets(s);
    return 1;
}

/* The targets for one parameter moved by this step, which leaves those in force as they are. */
FS_INTERNAL int fs_targets_beside(fs_solver *s, int parameter, fs_real step,
                                  FS_PUBLIC(target) * targets) {
    fs_real moved[FS_SOME(FS_NP)];
    memcpy(moved, s->targeting.state.parameters, sizeof moved);
    moved[parameter] += step;
    const int found = fs_design_targets(&s->work, &s->targeting, moved, FS_CHANGED, 0);
    for (int r = 0; found && r < FS_NR; r++)
        fs_store_target(&s->targeting.next[r], &targets[r]);
    return found;
}
#else
#define fs_redesign(s) 0
#define fs_targets_beside(s, parameter, step, targets) 0
#endif

#if FS_RETARGET
/* Takes the stored targets if the parameters are a declared point's. Returns whether they are. */
static int fs_recall_point(fs_solver *s) {
    int point = 0;
    while (point < FS_POINTS && !fs_ends_on(s, fs_point_parameters + point * FS_NP))
        point++;
    if (point < FS_POINTS)
        fs_take_stored_targets(s, point);
    return point < FS_POINTS;
}

static FS_COMPACT void fs_retarget(fs_solver *s) {
    fs_target_state *state = &s->targeting.state;
    if (fs_ends_on(s, state->parameters) || fs_recall_point(s) || fs_redesign(s)) {
        fs_settle_targets(s);
        return;
    }
    memcpy(state->refused, s->ocp.parameters[FS_MAX_HORIZON], sizeof state->refused);
    state->due = FS_SETTLED;
    state->failed = 1;
}
#endif

#if FS_VALLEY
/* Where many steady states are equally good, a plan heads for whichever is nearest. So before the
 * horizon is updated, the targets move there, unless the plan ends deep in their regions. */
static FS_COMPACT void fs_follow_plan(fs_solver *s) {
    fs_targeting *t = &s->targeting;
    const fs_tree *tree = &s->ocp.tree;
    int away = 0;
    for (int r = 0; r < FS_NR; r++) { /* the scenario that keeps to this realisation */
        const int leaf = tree->inner + r * ((tree->nodes - tree->inner - 1) / FS_SOME(FS_NR - 1));
        memcpy(t->ends[r], s->ocp.target[r].v, sizeof t->ends[r]);
        if (tree->node[leaf].realisation != r ||
            fs_region_form(&s->ocp.target[r], s->plan[leaf] + FS_NU) <= FS_DEEP_INSIDE)
            continue;
        memcpy(t->ends[r], s->plan[leaf], sizeof t->ends[r]);
        memcpy(t->ends[r], s->plan[tree->node[leaf].parent], FS_NU * sizeof(fs_real));
        away = 1;
    }
    if (!away || t->state.due != FS_SETTLED || t->state.failed ||
        !fs_ends_on(s, t->state.parameters) ||
        !fs_design_targets(&s->work, t, t->state.parameters, FS_SLIDING, 1))
        return;
    fs_take_candidates(s);
    t->has_slid = 1;
    for (int i = tree->inner; i < tree->nodes; i++)
        s->work.drift[i] = INFINITY;
}

/* For a reset. */
#define fs_forget_slides(s) ((void)((s)->targeting.has_slid && fs_recall_point(s)))
#else
#define fs_follow_plan(s) ((void)0)
#define fs_forget_slides(s) ((void)0)
#endif

/* After set_parameters. Values that have just been searched in vain are not searched again. */
static void fs_targets_are_due(fs_solver *s) {
#if FS_RETARGET
    if (s->targeting.state.given)
        fs_settle_targets(s);
    else if (!(s->targeting.state.failed && fs_ends_on(s, s->targeting.state.refused)))
        s->targeting.state.due = FS_CHANGED;
#endif
    (void)s;
}

/* Does what is due. Returns whether the targets are those of the parameters, or were kept. */
static int fs_update_targets(fs_solver *s) {
#if FS_RETARGET
    s->targeting.state.given = 0;
    if (s->targeting.state.due != FS_SETTLED)
        fs_retarget(s);
    return !s->targeting.state.failed;
#else
    (void)s;
    return 1;
#endif
}

/* The same within a sample, whose result tells of a failure. */
static void fs_follow_parameters(fs_solver *s) {
    if (!fs_update_targets(s))
        s->work.result.fallback |= FS_NAMED(FALLBACK_OLD_TARGET);
}
