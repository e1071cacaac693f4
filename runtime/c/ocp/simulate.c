/* Simulates the tree stage by stage. Feedback keeps the simulation near the plan it follows, even
 * if the plant is unstable. */
#include "simulate.h"

#define FS_SAME_INPUT 1e-6 /* inputs this close give the same simulation */

/* v holds the guide's input; adds the gain's answer to the state's deviation from the guide. */
static void fs_follow(const fs_workspace *w, int i, const fs_real *state, fs_real *v) {
    fs_real off[FS_NV];
    for (int j = 0; j < FS_NX; j++)
        off[FS_NU + j] = state[j] - v[FS_NU + j];
    fs_riccati_feedback(&w->qp.factor[i], off);
    fs_add(FS_NU, 1.0, off, v);
}

FS_INTERNAL void fs_steer(const fs_workspace *w, int i, const fs_real *state, const fs_real *offset,
                          fs_real *v) {
    memcpy(v, w->trial->point[i].v, sizeof w->trial->point[i].v);
    if (i < w->ocp->tree.inner)
        fs_follow(w, i, state, v);
    fs_add(FS_NU, 1.0, offset, v);
    memcpy(v + FS_NU, state, FS_NX * sizeof(fs_real));
    fs_clamp_inputs(w->ocp, v);
    fs_hold_inputs(w->ocp->tree.node[i].stage, v);
}

FS_INTERNAL void fs_simulate_stage(fs_workspace *w, fs_guide guide, int stage) {
    const fs_ocp *ocp = w->ocp;
    const fs_tree *tree = &ocp->tree;
    fs_iterate *trial = w->trial;
    for (int i = tree->first[stage]; i < tree->first[stage + 1]; i++) {
        fs_real *v = trial->point[i].v;
        if (i > 0 && i < tree->inner && guide == FS_ALONG_ITERATE)
            fs_follow(w, i, trial->values[i].next, v);
        if (i > 0)
            memcpy(v + FS_NU, trial->values[i].next, sizeof trial->values[i].next);
        if (guide == FS_HOLDING) /* but for a free duration, which is no input to the plant */
            memcpy(v, ocp->last_input, FS_NI * sizeof *v);
        if (guide == FS_STEADY)
            memcpy(v, ocp->target[tree->node[i].realisation].v, sizeof ocp->last_input);
        if (guide == FS_UNDER_LAW)
            fs_terminal_law(ocp, tree->node[i].realisation, v);
        else
            fs_clamp_inputs(ocp, v);
        fs_hold_inputs(stage, v);
    }
    fs_evaluate(w, trial, tree->first[stage], tree->first[stage + 1], FS_VALUE);
}

static int fs_simulate(fs_workspace *w, fs_guide guide, fs_real tolerance) {
    const fs_tree *tree = &w->ocp->tree;
    fs_iterate *trial = w->trial;
    for (int stage = 0; stage <= tree->horizon; stage++)
        fs_simulate_stage(w, guide, stage);
    fs_measure(w, trial);
    return isfinite(trial->cost + trial->defect + trial->violation) && trial->worst <= tolerance &&
           fs_all_finite(FS_NV, trial->point[tree->nodes - 1].v);
}

FS_INTERNAL int fs_rollout(fs_workspace *w, fs_guide guide, fs_real tolerance) {
    fs_copy_points(w, w->trial->point, w->now->point);
    return fs_simulate(w, guide, tolerance);
}

FS_INTERNAL int fs_rollout_step(fs_workspace *w, fs_real length, fs_real tolerance) {
    fs_take_step(w, length);
    return fs_simulate(w, FS_ALONG_ITERATE, tolerance);
}

/* Where the simulation leaves the model's domain, the state stays as it was. */
FS_INTERNAL void fs_complete_guess(fs_workspace *w) {
    const fs_tree *tree = &w->ocp->tree;
    memcpy(w->now->point[0].v + FS_NU, w->ocp->root, sizeof w->ocp->root);
    for (int stage = 0; stage <= tree->horizon; stage++) {
        for (int i = tree->first[stage]; i < tree->first[stage + 1]; i++) {
            fs_real *v = w->now->point[i].v;
            for (int j = FS_NU; i > 0 && j < FS_NV; j++) {
                const fs_real next = w->now->values[i].next[j - FS_NU];
                if (isnan(v[j]))
                    v[j] = isfinite(next) ? next : w->now->point[tree->node[i].parent].v[j];
            }
            for (int j = 0; j < FS_NU; j++)
                v[j] = isnan(v[j]) ? w->ocp->last_input[j] : v[j];
            fs_clamp_inputs(w->ocp, v);
            fs_hold_inputs(stage, v);
        }
        fs_evaluate(w, w->now, tree->first[stage], tree->first[stage + 1], FS_VALUE);
    }
    fs_invalidate(w);
}

FS_INTERNAL int fs_stayed_near(const fs_workspace *w) {
    for (int i = 0; i < w->ocp->tree.nodes; i++)
        if (!(fs_distance(FS_NV, w->trial->point[i].v, w->now->point[i].v) <= FS_NEAR_SIMULATION))
            return 0;
    return 1;
}

/* Whether a simulation differs from holding the last input. */
static int fs_is_distinct(const fs_workspace *w, fs_guide guide) {
    int distinct = guide == FS_HOLDING;
    for (int r = 0; r < FS_NR; r++) {
        const fs_target *target = &w->ocp->target[r];
        distinct |= guide == FS_UNDER_LAW
                        ? target->has_law
                        : target->exists &&
                              fs_distance(FS_NU, target->v, w->ocp->last_input) > FS_SAME_INPUT;
    }
    return distinct;
}

FS_INTERNAL FS_COMPACT fs_guide fs_try_simulations(fs_workspace *w) {
    fs_guide best = FS_HOLDING;
    fs_real least = INFINITY;
    for (fs_guide guide = FS_UNDER_LAW; guide <= FS_STEADY && !fs_late(&w->qp.timer); guide++) {
        w->best.met_holding |= guide == FS_HOLDING;
        if (!fs_is_distinct(w, guide) || !fs_rollout(w, guide, INFINITY))
            continue;
        const fs_real merit = fs_simulation_merit(w->trial);
        fs_keep_plan(w, w->trial);
        if (merit < least) {
            least = merit;
            best = guide;
        }
    }
    return best;
}

FS_INTERNAL FS_COMPACT void fs_push_inside(fs_workspace *w, fs_real distance) {
    for (int row = 0; row < FS_NB; row++) {
        const fs_real room = distance * fs_min(w->ocp->upper[row] - w->ocp->lower[row], 1.0);
        for (int i = 0; w->ocp->soft[row] == 0.0 && i < w->ocp->tree.nodes; i++) {
            fs_real *v = &w->now->point[i].v[fs_bounded[row]];
            if (row < FS_NU ? i < w->ocp->tree.inner : i > 0)
                *v = fs_clamp(*v, w->ocp->lower[row] + room, w->ocp->upper[row] - room);
        }
    }
    fs_invalidate(w);
}

FS_INTERNAL FS_COMPACT void fs_perturb_inputs(fs_workspace *w, fs_real size, unsigned pattern) {
    for (int i = 0; i < w->ocp->tree.inner; i++)
        for (int j = 0; j < FS_NU; j++) {
            fs_real *u = &w->now->point[i].v[j];
            const fs_real push = size * fs_scatter_next(&pattern);
            const int outward = *u + push < w->ocp->lower[j] || *u + push > w->ocp->upper[j];
            *u = fs_clamp(outward ? *u - push : *u + push, w->ocp->lower[j], w->ocp->upper[j]);
        }
    fs_invalidate(w);
}
