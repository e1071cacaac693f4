/* Simulates the tree stage by stage. Feedback keeps the simulation near the plan it follows, even
 * if the plant is unstable. */
#include "nlp.h"

#define FS_SAME_INPUT 1e-6

FS_INLINE void fs_clamp_inputs(const fs_nlp *s, fs_real *v) {
    for (int j = 0; j < FS_NPREV; j++) {
        const int row = fs_change_row[j];
        if (row >= 0) {
            const fs_real before = v[FS_NU + FS_NY + j];
            const fs_real unit = fs_row_scale[row] / fs_scale[fs_remembered[j]];
            v[fs_remembered[j]] = fs_clamp(v[fs_remembered[j]], before + unit * s->lower[row],
                                           before + unit * s->upper[row]);
        }
    }
    for (int j = 0; j < FS_NU; j++)
        v[j] = fs_clamp(v[j], s->lower[j], s->upper[j]);
}

FS_INTERNAL void fs_terminal_law(const fs_nlp *s, int realisation, fs_real *v) {
    const fs_target *target = &s->target[realisation];
    for (int j = 0; j < FS_NU; j++) {
        v[j] = target->exists ? target->v[j] : s->last_input[j];
        for (int k = 0; k < FS_NX; k++)
            v[j] -= target->K[j][k] * (v[FS_NU + k] - target->v[FS_NU + k]);
    }
    fs_clamp_inputs(s, v);
}

FS_INLINE void fs_hold_inputs(int stage, fs_real *v) {
    for (int j = 0; FS_HELD && j < FS_NPREV; j++)
        if (FS_IS_HELD(stage, fs_remembered[j]))
            v[fs_remembered[j]] = v[FS_NU + FS_NY + j];
    (void)stage;
}

/* v holds the guide's input; adds the gain's answer to the state's deviation from the guide. */
static void fs_follow(const fs_nlp *s, int i, const fs_real *state, fs_real *v) {
    fs_real off[FS_NV];
    for (int j = 0; j < FS_NX; j++)
        off[FS_NU + j] = state[j] - v[FS_NU + j];
    fs_riccati_feedback(&s->qp.factor[i], off);
    fs_add(FS_NU, 1.0, off, v);
}

FS_INTERNAL void fs_steer(const fs_nlp *s, int i, const fs_real *state, fs_real *v) {
    memcpy(v, s->trial->point[i].v, sizeof s->trial->point[i].v);
    if (i < s->tree.inner)
        fs_follow(s, i, state, v);
    memcpy(v + FS_NU, state, FS_NX * sizeof(fs_real));
    fs_clamp_inputs(s, v);
    fs_hold_inputs(s->tree.node[i].stage, v);
}

static int fs_simulate(fs_nlp *s, fs_guide guide, fs_real tolerance) {
    const fs_tree *tree = &s->tree;
    fs_iterate *trial = s->trial;
    for (int stage = 0; stage <= tree->horizon; stage++) {
        for (int i = tree->first[stage]; i < tree->first[stage + 1]; i++) {
            fs_real *v = trial->point[i].v;
            if (i > 0 && i < tree->inner && guide == FS_ALONG_ITERATE)
                fs_follow(s, i, trial->values[i].next, v);
            if (i > 0)
                memcpy(v + FS_NU, trial->values[i].next, sizeof trial->values[i].next);
            if (guide == FS_HOLDING)
                memcpy(v, s->last_input, sizeof s->last_input);
            if (guide == FS_STEADY)
                memcpy(v, s->target[tree->node[i].realisation].v, sizeof s->last_input);
            if (guide == FS_UNDER_LAW)
                fs_terminal_law(s, tree->node[i].realisation, v);
            else
                fs_clamp_inputs(s, v);
            fs_hold_inputs(stage, v);
        }
        fs_evaluate(s, trial, tree->first[stage], tree->first[stage + 1], FS_VALUE);
    }
    fs_measure(s, trial);
    return isfinite(trial->cost + trial->defect + trial->violation) && trial->worst <= tolerance &&
           fs_all_finite(FS_NV, trial->point[tree->nodes - 1].v);
}

FS_INTERNAL int fs_rollout(fs_nlp *s, fs_guide guide, fs_real tolerance) {
    memcpy(s->trial->point, s->now->point, (size_t)s->tree.nodes * sizeof(fs_point));
    return fs_simulate(s, guide, tolerance);
}

FS_INTERNAL int fs_rollout_step(fs_nlp *s, fs_real length, fs_real tolerance) {
    fs_take_step(s, length);
    return fs_simulate(s, FS_ALONG_ITERATE, tolerance);
}

/* Where the simulation leaves the model's domain, the state stays as it was. */
FS_INTERNAL void fs_complete_guess(fs_nlp *s, const fs_real *root) {
    const fs_tree *tree = &s->tree;
    memcpy(s->now->point[0].v + FS_NU, root, FS_NX * sizeof(fs_real));
    for (int stage = 0; stage <= tree->horizon; stage++) {
        for (int i = tree->first[stage]; i < tree->first[stage + 1]; i++) {
            fs_real *v = s->now->point[i].v;
            for (int j = FS_NU; i > 0 && j < FS_NV; j++) {
                const fs_real next = s->now->values[i].next[j - FS_NU];
                if (isnan(v[j]))
                    v[j] = isfinite(next) ? next : s->now->point[tree->node[i].parent].v[j];
            }
            for (int j = 0; j < FS_NU; j++)
                v[j] = isnan(v[j]) ? s->last_input[j] : v[j];
            fs_clamp_inputs(s, v);
            fs_hold_inputs(stage, v);
        }
        fs_evaluate(s, s->now, tree->first[stage], tree->first[stage + 1], FS_VALUE);
    }
    fs_invalidate(s);
}

FS_INTERNAL int fs_stayed_near(const fs_nlp *s) {
    for (int i = 0; i < s->tree.nodes; i++)
        if (!(fs_distance(FS_NV, s->trial->point[i].v, s->now->point[i].v) <= FS_NEAR_SIMULATION))
            return 0;
    return 1;
}

/* Whether a simulation differs from holding the last input. */
static int fs_is_distinct(const fs_nlp *s, fs_guide guide) {
    int distinct = guide == FS_HOLDING;
    for (int r = 0; r < FS_NR; r++) {
        const fs_target *target = &s->target[r];
        distinct |=
            guide == FS_UNDER_LAW
                ? target->has_law
                : target->exists && fs_distance(FS_NU, target->v, s->last_input) > FS_SAME_INPUT;
    }
    return distinct;
}

FS_INTERNAL fs_guide fs_try_simulations(fs_nlp *s) {
    fs_guide best = FS_HOLDING;
    fs_real least = INFINITY;
    for (fs_guide guide = FS_UNDER_LAW; guide <= FS_STEADY && !fs_late(&s->qp.timer); guide++) {
        if (!fs_is_distinct(s, guide) || !fs_rollout(s, guide, INFINITY))
            continue;
        const fs_real merit = fs_simulation_merit(s->trial);
        fs_keep_plan(s, s->trial);
        if (merit < least) {
            least = merit;
            best = guide;
        }
    }
    return best;
}

FS_INTERNAL void fs_push_inside(fs_nlp *s, fs_real distance) {
    for (int row = 0; row < FS_NB; row++) {
        const fs_real room = distance * fs_min(s->upper[row] - s->lower[row], 1.0);
        for (int i = 0; s->soft[row] == 0.0 && i < s->tree.nodes; i++) {
            fs_real *v = &s->now->point[i].v[fs_bounded[row]];
            if (row < FS_NU ? i < s->tree.inner : i > 0)
                *v = fs_clamp(*v, s->lower[row] + room, s->upper[row] - room);
        }
    }
    fs_invalidate(s);
}

FS_INTERNAL void fs_nudge(fs_nlp *s, fs_real size, unsigned pattern) {
    for (int i = 0; i < s->tree.inner; i++)
        for (int j = 0; j < FS_NU; j++) {
            fs_real *u = &s->now->point[i].v[j];
            const fs_real push = size * fs_scatter_next(&pattern);
            const int outward = *u + push < s->lower[j] || *u + push > s->upper[j];
            *u = fs_clamp(outward ? *u - push : *u + push, s->lower[j], s->upper[j]);
        }
    fs_invalidate(s);
}
