/* The design for new parameters. The steady state and its multipliers are always exact; the law and
 * the region's size are found again once the target or its linear model has moved enough. */
#include "target.h"

#define FS_LAW_LAG 0.01
#define FS_SIZE_LAG 0.05

/* The matrices' products with an irregular vector stand for them. */
static FS_COMPACT void fs_take_imprint(const fs_target *target, const fs_linear *linear,
                                       fs_imprint *imprint) {
    fs_real probe[FS_LAW];
    unsigned pattern = 1000;
    for (int j = 0; j < FS_LAW; j++)
        probe[j] = 1.0 + fs_scatter_next(&pattern) / 2.0;
    memcpy(imprint->v, target->v, sizeof imprint->v);
    for (int i = 0; i < FS_SEEN; i++)
        imprint->slopes[i] = fs_inner(FS_LAW, linear->J[i], probe) - probe[FS_NU + i];
    for (int i = 0; i < FS_LAW; i++)
        imprint->weights[i] = fs_inner(FS_LAW, linear->weights[i], probe);
    imprint->held = 0.0;
    for (int j = 0; j < FS_NU; j++)
        imprint->held += linear->held[j] * probe[j];
}

static FS_COMPACT int fs_is_near(const fs_imprint *a, const fs_imprint *b, fs_real lag) {
    return a->held == b->held && fs_distance(FS_NV, a->v, b->v) <= lag &&
           fs_distance(FS_SEEN, a->slopes, b->slopes) <= lag * fs_norm(FS_SEEN, a->slopes) &&
           fs_distance(FS_LAW, a->weights, b->weights) <= lag * fs_norm(FS_LAW, a->weights);
}

/* The candidate's steady state, from the present target, and the model there. */
static FS_COMPACT int fs_move_target(fs_workspace *w, fs_targeting *t, int r,
                                     const fs_real *parameters, fs_due due) {
    fs_target *target = &t->next[r];
    fs_steady *steady = &t->next_design[r].steady;
    *target = w->ocp->target[r];
    t->next_design[r] = t->design[r];
    memcpy(steady->v, target->v, sizeof steady->v);
    if (!steady->has_multipliers && FS_STEADY_LIMITS > 0)
        memcpy(steady->y + FS_STEADY_EQUATIONS, target->mu, FS_LIMITS * sizeof(fs_real));
    memcpy(t->theta, target->theta, sizeof t->theta);
    memcpy(t->theta, parameters, FS_NP * sizeof(fs_real));
    t->theta[FS_NP] = 1.0;
    if (FS_GRID)
        t->theta[FS_NTHETA - 1] = 1.0;
    /* Parameters that drift on where no target was found do not pay for a search at each sample. */
    if (!fs_find_steady(w, t, steady, due == FS_CHANGED || !t->state.failed))
        return 0;
#if FS_VALLEY
    if (due == FS_SLIDING)
        fs_slide_steady(w, t, steady, t->ends[r]);
#endif
    target->exists = 1;
    memcpy(target->v, steady->v, sizeof target->v);
    if (FS_STEADY_LIMITS > 0)
        memcpy(target->mu, steady->y + FS_STEADY_EQUATIONS, FS_LIMITS * sizeof(fs_real));
    const int k = FS_COMMON ? r : 0;
    if (!fs_linearise_target(w, t, target, &t->linear[k]))
        return 0;
    fs_take_imprint(target, &t->linear[k], &t->imprint[k]);
    if (!FS_GIVEN_WEIGHTS)
        fs_make_definite(t, &t->linear[k]);
    return 1;
}

static FS_COMPACT void fs_recall_gain(fs_targeting *t, const fs_target *target) {
    for (int i = 0; i < FS_NU; i++)
        for (int j = 0; j < FS_SEEN; j++)
#if FS_GIVEN_GAIN
            t->K[i][j] = fs_given_gain[i * FS_SEEN + j];
    (void)target;
#else
            t->K[i][j] = target->K[i][fs_seen[j]];
#endif
}

/* The candidate's gain and cost, from the gain in K. */
static FS_COMPACT void fs_find_law(fs_targeting *t, int r, int possible) {
    fs_design *design = &t->next_design[r];
    fs_target *target = &t->next[r];
    fs_linear *linear = &t->linear[FS_COMMON ? r : 0];
    design->designed = t->new_law = 1;
    design->at_law = t->imprint[FS_COMMON ? r : 0];
    design->has_law =
        possible && (FS_COMMON || FS_GIVEN_GAIN ? fs_loop_cost(t, linear, FS_DISCOUNT, design->P)
                                                : fs_optimal_gain(t, linear, design->P));
    memset(target->K, 0, sizeof target->K);
    memset(target->cost.P, 0, sizeof target->cost.P);
    for (int i = 0; design->has_law && i < FS_SEEN; i++) {
#if FS_GIVEN_COST
        memcpy(design->P[i], fs_given_cost + i * FS_SEEN, FS_SEEN * sizeof(fs_real));
#endif
        for (int j = 0; j < FS_NU; j++)
            target->K[j][fs_seen[i]] = t->K[j][i];
        for (int j = 0; FS_TERMINAL_COST && j <= i; j++)
            fs_set_pair(&target->cost.P[fs_seen[i]][fs_seen[j]],
                        &target->cost.P[fs_seen[j]][fs_seen[i]], design->P[i][j]);
    }
    target->has_law = fs_norm(FS_NU * FS_NX, (fs_real *)target->K) > 0.0;
}

/* Completes the candidates in [first, end), which share a gain. */
static FS_COMPACT int fs_complete_targets(fs_workspace *w, fs_targeting *t, int first, int end,
                                          fs_due due, int sample) {
    int stale = due == FS_CHANGED, possible = 1, has_regions = 1;
    for (int r = first; r < end; r++) {
        fs_design *design = &t->next_design[r];
        const fs_imprint *imprint = &t->imprint[r - first];
        stale |= !design->designed || !fs_is_near(imprint, &design->at_law, FS_LAW_LAG);
        design->sized &= !sample || fs_is_near(imprint, &design->at_size, FS_SIZE_LAG);
    }
    fs_recall_gain(t, &t->next[first]);
#if FS_COMMON && !FS_GIVEN_GAIN
    possible = !stale || fs_common_gain(t, t->H);
#endif
    for (int r = first; r < end; r++) {
        fs_target *target = &t->next[r];
        if (stale)
            fs_find_law(t, r, possible);
        const int has_law = t->next_design[r].has_law;
        if (!has_law && FS_NEEDS_LAW)
            return 0;
#if FS_STANDS_IN
        memcpy(target->stand_in.gradient, target->cost.gradient, sizeof target->cost.gradient);
        for (int i = 0; i < FS_SEEN; i++)
            for (int j = 0; j < FS_SEEN; j++)
                target->stand_in.P[fs_seen[i]][fs_seen[j]] = t->next_design[r].P[i][j];
#endif
        if (!has_law || !FS_TERMINAL_COST)
            memset(target->cost.gradient, 0, sizeof target->cost.gradient);
        if (FS_COMMON) {
            memcpy(t->theta, target->theta, sizeof t->theta);
            fs_evaluate_steady(w, t, target->v, 0);
        }
        memset(target->shape, 0, sizeof target->shape);
        has_regions &= target->has_region =
            has_law && fs_find_region(w, t, r, &t->linear[r - first]);
    }
#if FS_COMMON
    has_regions = has_regions && fs_share_region(t);
#endif
    return has_regions || !FS_NEEDS_REGION;
}

FS_INTERNAL FS_COMPACT int fs_design_targets(fs_workspace *w, fs_targeting *t,
                                             const fs_real *parameters, fs_due due, int sample) {
    t->new_law = 0;
    for (int r = 0; r < FS_NR; r++) {
        if (!fs_move_target(w, t, r, parameters, due))
            return 0;
        if ((!FS_COMMON || r == FS_NR - 1) &&
            !fs_complete_targets(w, t, FS_COMMON ? 0 : r, r + 1, due, sample))
            return 0;
    }
    return 1;
}

FS_INTERNAL FS_COMPACT int fs_design_target(fs_workspace *w, fs_targeting *t, int r) {
    if (FS_COMMON)
        return fs_design_targets(w, t, t->state.parameters, FS_CHANGED, 1);
    return fs_move_target(w, t, r, t->state.parameters, FS_CHANGED) &&
           fs_complete_targets(w, t, r, r + 1, FS_CHANGED, 1);
}
