/* The inputs that leave the runtime: always finite, and within their limits as the user gave them.
 */
#include "control.h"

#define FS_ON_BOUND FS_EITHER(1e-14, 1e-6)

FS_INTERNAL void fs_limited_input(const fs_solver *s, const fs_real *v, fs_real *u) {
    for (int j = 0; j < FS_NI; j++) {
        u[j] = fs_offset[j] + fs_scale[j] * v[j];
        if (!isfinite(u[j]))
            u[j] = s->applied[0][j];
        /* Scaling rounds; an input on its bound is to be the bound itself. */
        if (v[j] <= s->ocp.lower[j] + FS_ON_BOUND || v[j] >= s->ocp.upper[j] - FS_ON_BOUND)
            u[j] = isfinite(v[j]) ? s->limit[j][v[j] >= s->ocp.upper[j] - FS_ON_BOUND] : u[j];
    }
    for (int j = 0; j < FS_NPREV - FS_DURATION; j++) {
        const int row = fs_change_row[j], k = fs_remembered[j];
        if (row < 0)
            continue;
        const fs_real before = s->applied[0][k], least = s->limit[row][0], most = s->limit[row][1];
        u[k] = fs_clamp(u[k], before + least, before + most);
        /* In a float, the rounding of those sums can be a fair part of a small limit. */
        if (FS_SINGLE && least < most && (u[k] - before < least || u[k] - before > most))
            u[k] = nextafter(u[k], u[k] - before < least ? INFINITY : -INFINITY);
    }
    for (int j = 0; j < FS_NI; j++) /* a change limit may have overflowed */
        u[j] = fs_clamp(isfinite(u[j]) ? u[j] : s->applied[0][j], s->limit[j][0], s->limit[j][1]);
}

/* The stage of the last good plan that is under way this many samples from now, or its end. */
static int fs_stage_due(const fs_solver *s, fs_real samples) {
    int stage = 0;
    for (samples += s->plan_age + 1 + FS_EITHER(1e-9, 1e-4); stage < s->plan_reach; stage++)
        if ((samples -= FS_LENGTH(stage) * fs_stretch(s)) < 0.0)
            break;
    return stage;
}

FS_INTERNAL FS_COMPACT int fs_start_on_plan(fs_solver *s) {
    const fs_real *root = s->ocp.root;
    const fs_tree *tree = &s->ocp.tree;
    const int age = fs_stage_due(s, 0.0);
    if (s->plan_horizon == 0 || age >= s->plan_reach)
        return 0;
    int nearest = tree->first[age];
    for (int i = tree->first[s->plan_reach + 1] - 1; FS_ANGLES && i >= 0; i--)
        if (i != nearest)
            fs_turn_with_root(s->plan[nearest] + FS_NU, root, s->plan[i] + FS_NU);
    fs_align_angles(root, s->plan[nearest] + FS_NU);
    for (int i = nearest; i < tree->first[age + 1]; i++)
        if (fs_distance(FS_ND, s->plan[i] + FS_NU, root) <
            fs_distance(FS_ND, s->plan[nearest] + FS_NU, root))
            nearest = i;
    fs_start_cold(&s->work, FS_AT_ROOT, 0);
    fs_real samples = 0.0;
    int source = age;
    for (int i = 0; i < tree->nodes; i++) {
        /* The descendants of a node lie side by side in each stage. */
        const int stage = tree->node[i].stage;
        if (stage > 0 && i == tree->first[stage]) {
            samples += FS_LENGTH(stage - 1) * fs_stretch(s);
            source = fs_stage_due(s, samples);
        }
        const long long family = fs_tree_width(tree, source) / fs_tree_width(tree, age);
        const long long place = (i - tree->first[stage]) * family / fs_tree_width(tree, stage);
        const int from = tree->first[source] + (int)((nearest - tree->first[age]) * family + place);
        fs_real *v = s->work.now->point[i].v;
        memcpy(v, s->plan[from], (i > 0 ? FS_NV : FS_NU) * sizeof(fs_real));
        if (source == s->plan_reach)
            fs_terminal_law(&s->ocp, tree->node[i].realisation, v);
    }
    return 1;
}

/* If no known plan is even finite, the rest of the last plan or the terminal law decides untried.
 */
FS_INTERNAL void fs_fallback_input(fs_solver *s, fs_real *u) {
    fs_real v[FS_NV];
    memcpy(v + FS_NU, s->ocp.root, sizeof s->ocp.root);
    fs_terminal_law(&s->ocp, FS_NOMINAL, v);
    const int has_earlier = fs_start_on_plan(s);
    if (has_earlier && (s->plan_age == 0 || !s->ocp.target[FS_NOMINAL].has_law))
        memcpy(v, s->work.now->point[0].v, FS_NU * sizeof *v);
    fs_safe_input(&s->work, has_earlier, v);
    fs_limited_input(s, v, u);
}
