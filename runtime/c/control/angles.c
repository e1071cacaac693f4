/* States with a period. The solver sees them unwrapped, on the turn that suits the plan best. */
#include "control.h"

#if FS_ANGLES
#define FS_SURPRISE 0.125 /* of a turn; after such a jump the plan may lead the long way */
#define FS_SAME_MERIT FS_EITHER(1e-6, 1e-4)
#define FS_MOST_TURNS 64
#define FS_ANGLE_ROUNDING FS_EITHER(1e-9, 3e-5)

/* Whether an angle keeps its digits when it is turned to there. A wild plan may lead too far. */
FS_INLINE int fs_can_turn(fs_real from, fs_real to) {
    return FS_EPSILON * (fabs(to) - 2.0 * fabs(from)) <= FS_ANGLE_ROUNDING;
}

FS_INLINE fs_real fs_turn(int k) {
    return fs_period[k] / fs_scale[FS_NU + fs_angle[k]];
}

/* The whole turns of angle k that come nearest to this scaled gap. */
FS_INLINE fs_real fs_whole_turns(int k, fs_real gap) {
    return fs_turn(k) * floor(gap / fs_turn(k) + 0.5);
}

FS_INTERNAL fs_real fs_align_angles(const fs_real *like, fs_real *x) {
    fs_real worst = 0.0;
    for (int k = 0; k < FS_ANGLES; k++) {
        const int j = fs_angle[k];
        if (isfinite(like[j])) {
            x[j] -= fs_can_turn(x[j], like[j]) ? fs_whole_turns(k, x[j] - like[j]) : 0.0;
            worst = fs_max(worst, fabs(x[j] - like[j]) / fs_turn(k));
        }
    }
    return worst;
}

FS_INTERNAL void fs_turn_with_root(const fs_real *first, const fs_real *root, fs_real *x) {
    for (int k = 0; k < FS_ANGLES; k++)
        x[fs_angle[k]] += fs_whole_turns(k, root[fs_angle[k]] - first[fs_angle[k]]);
}

static fs_real fs_turned_merit(fs_workspace *w, int j, fs_real shift) {
    for (int i = 0; i < w->ocp->tree.nodes; i++) {
        w->trial->point[i] = w->now->point[i];
        w->trial->point[i].v[FS_NU + j] += shift;
    }
    fs_evaluate(w, w->trial, 0, w->ocp->tree.nodes, FS_VALUE);
    fs_measure(w, w->trial);
    return fs_simulation_merit(w->trial);
}

/* The turns that make `now` cheapest. Among equals, those that end it nearest to the target. */
static fs_real fs_best_turns(fs_workspace *w, int k) {
    const int j = fs_angle[k];
    const fs_real end = w->now->point[w->ocp->tree.inner].v[FS_NU + j];
    fs_real shift = fs_whole_turns(k, w->ocp->target[FS_NOMINAL].v[FS_NU + j] - end);
    fs_real least = fs_turned_merit(w, j, shift);
    const fs_real stay = shift == 0.0 ? least : fs_turned_merit(w, j, 0.0);
    if (!(least <= stay + FS_SAME_MERIT * (1.0 + fabs(stay)))) {
        least = stay;
        shift = 0.0;
    }
    for (int way = -1, taken = 0; way <= 1 && !taken; way += 2)
        for (; taken < FS_MOST_TURNS && !fs_out_of_passes(&w->qp.timer); taken++) {
            const fs_real merit = fs_turned_merit(w, j, shift + way * fs_turn(k));
            if (!(merit < least - FS_SAME_MERIT * (1.0 + fabs(least))))
                break;
            least = merit;
            shift += way * fs_turn(k);
        }
    return shift;
}

FS_INTERNAL void fs_take_short_way(fs_solver *s) {
    fs_real *root = s->ocp.root;
    fs_workspace *w = &s->work;
    if (s->guessed) {
        fs_align_angles(w->now->point[0].v + FS_NU, root);
        return;
    }
    /* The plant is where the plan began, or where it was to be a sample later. */
    if (s->warm) {
        const fs_real moved = fs_align_angles(w->now->point[1].v + FS_NU, root);
        if (moved > FS_SURPRISE)
            s->warm = fs_align_angles(w->now->point[0].v + FS_NU, root) <= FS_SURPRISE;
    }
    if (s->warm && fs_tries_tail(s))
        return; /* the last plan has been on its best turn, and the tail goes on from it */
    if (!s->warm)
        fs_start_cold(w, FS_AT_ROOT, 0);
    for (int k = 0; k < FS_ANGLES && !fs_out_of_passes(&w->qp.timer); k++) {
        const fs_real shift = fs_best_turns(w, k);
        if (shift == 0.0 || !fs_can_turn(root[fs_angle[k]], root[fs_angle[k]] + shift))
            continue;
        root[fs_angle[k]] += shift;
        for (int i = 0; i < w->ocp->tree.nodes; i++)
            w->now->point[i].v[FS_NU + fs_angle[k]] += shift;
        fs_invalidate(w);
    }
}
#endif
