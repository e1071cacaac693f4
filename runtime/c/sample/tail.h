/* The tail of the last long plan, on which short plans end.
 *
 * A short horizon is a prefix of the long one, so a short solve leaves the long solve's matrices
 * and factors beyond its leaves as they were. Only the leaves' own stage, the seam, is kept apart.
 */
#ifndef FS_TAIL_H
#define FS_TAIL_H

#include "../nlp/nlp.h"

#define FS_SEAM FS_NAMED(MIN_HORIZON)
#define FS_OLDEST 1000000 /* samples; the age of a tail counts no further */

typedef struct {
    fs_qp_node node;
    fs_factor factor;
    fs_qp_step step;
    fs_point leaf; /* the short plan's, while the continuation is checked */
} fs_seam_node;

/* What the tail would do, if it went on from the leaves of a short plan. */
typedef struct {
    fs_real distance; /* the furthest that a state departs from the tail's */
    fs_real steering; /* the same for an input */
    fs_real excess;   /* the largest over a hard limit, but for input bounds; negative inside */
    int switches;     /* an input, a soft limit or a held row would change sides */
    int crosses;      /* a hard limit */
    int in_region;    /* it would end in the terminal regions */
} fs_outlook;

/* What the renewals have shown about how long, and how far off, a tail can be followed. */
typedef struct {
    int interval;           /* the age at which a tail is due */
    int misses;             /* tails in a row that served no sample */
    int pause, excuse;      /* the samples to come that try no short solve, and their reason */
    int winding;            /* the problem has shown signs of several minima */
    int roaming;            /* and its plans do not come to rest */
    fs_real radius[2];      /* on the outlook's distance, without switches and with them */
    fs_real activity;       /* how far the inputs have lately moved in a plan */
    fs_real jitter;         /* how far, lately, the first input was from the one planned for it */
    fs_real planned[FS_NV]; /* for the next sample */
    fs_real drift;          /* how much the data have lately moved the tail in a sample */
} fs_pace;

typedef struct {
    int usable;   /* the workspace holds a solved long plan that still applies */
    int age;      /* samples since the long solve */
    int seen;     /* the age at the last short solve */
    int shift;    /* the leaves of a short plan lie this many stages into the tail */
    int reach;    /* the horizon of the last good plan with its continuation */
    int compared; /* the horizon of the plan in `point` that a renewal is compared with, or 0 */
    int softened; /* some anchor is less stiff than the tail */
    int varied;   /* the anchors are those of a derivative's differences */
    fs_real matters[FS_ND]; /* 0 for a state that the cost-to-go does not see, else 1 */
    fs_real
        wear; /* the age, in which a sample that hardly departs from a resting tail counts less */
    fs_real pull; /* how far the present data move the tail's solution in one stage */
    fs_outlook outlook;
    fs_pace pace;
    fs_point point[FS_MAX_NODES];
    fs_real inputs[FS_MAX_NODES][FS_NU]; /* of the plan that a renewal replaces */
    fs_real value[FS_MAX_NODES];         /* the expected cost from a node on */
    fs_real row[FS_MAX_NODES][FS_SOME(FS_NC)];
    struct { /* what the model adds to its linearisation along the continuation */
        fs_real state[FS_NX], row[FS_SOME(FS_NG)];
    } error[FS_MAX_NODES];
    fs_seam_node seam[FS_TAIL_WIDTH];
    /* The data that the tail's vectors are for, by its own stages. */
    fs_real parameters[FS_MAX_HORIZON + 1][FS_SOME(FS_NP)];
    fs_real lower[FS_NROW], upper[FS_NROW];
} fs_tail;

/* ---- tail.c ---- */

/* Makes the long plan in `now` the tail, for the parameters that `tail` holds. Returns 0 if its
 * factors give no cost-to-go. */
FS_INTERNAL int fs_open_tail(fs_nlp *s, fs_tail *tail);

/* Corrects the tail's cost-to-go and feedback, to first order, for the data that `tail` holds. */
FS_INTERNAL void fs_correct_tail(fs_nlp *s, fs_tail *tail);

/* Gives the leaves of the short horizon the tail's cost-to-go. */
FS_INTERNAL void fs_anchor_leaves(fs_nlp *s, fs_tail *tail);

/* Evaluates the nodes of `trial` from `first` on as those of the tail, with its parameters. */
FS_INTERNAL void fs_evaluate_on_tail(fs_nlp *s, fs_tail *tail, int first, fs_order order);

/* Lengthens the short plan in `now` to this horizon, with the continuation or the bare tail. */
FS_INTERNAL void fs_unroll_tail(fs_nlp *s, fs_tail *tail, int horizon, int continued);

/* ---- continuation.c ---- */

/* Continues the short plan in `trial` along the tail. It does not check the continuation with the
 * model if it departs further than `radius`. */
FS_INTERNAL fs_outlook fs_look_ahead(fs_nlp *s, fs_tail *tail, fs_real radius);

/* A node of the tail, wherever it is kept. */
typedef struct {
    const fs_qp_node *node;
    const fs_factor *factor;
    fs_qp_step *step;
} fs_tail_node;

FS_INLINE fs_tail_node fs_tail_at(fs_nlp *s, fs_tail *tail, int i) {
    fs_tail_node at = {&s->qp.node[i], &s->qp.factor[i], &s->qp.step[i]};
    if (i < s->tree.first[FS_SEAM + 1]) {
        fs_seam_node *seam = &tail->seam[i - s->tree.first[FS_SEAM]];
        at.node = &seam->node;
        at.factor = &seam->factor;
        at.step = &seam->step;
    }
    return at;
}

FS_INLINE int fs_is_held(int side) {
    return side == FS_AT_LOWER || side == FS_AT_UPPER;
}

/* The most curvature that an anchor has. Beyond it, rounding would show in the residual. */
FS_INLINE fs_real fs_stiffest(const fs_nlp *s) {
    return fs_min(FS_EITHER(1e14, 1e6) * s->settings.tolerance, 1e7);
}

FS_INLINE void fs_select_horizon(fs_tree *tree, int horizon) {
    const fs_entry entry = {horizon, tree->first[horizon + 1], tree->first[horizon]};
    fs_tree_select(tree, &entry);
}

/* From a node of the short plan, or of its continuation, to the tail's. */
FS_INLINE int fs_tail_offset(const fs_tree *tree, const fs_tail *tail) {
    return tree->first[FS_SEAM + tail->shift] - tree->first[FS_SEAM];
}

/* The variables of the continuation at a node, numbered as if it were part of the short plan. */
FS_INLINE void fs_continued(const fs_nlp *s, const fs_tail *tail, int i, fs_real *v) {
    const int source = i + fs_tail_offset(&s->tree, tail), seam = s->tree.first[FS_SEAM];
    const fs_qp_step *step =
        source < s->tree.first[FS_SEAM + 1] ? &tail->seam[source - seam].step : &s->qp.step[source];
    for (int j = 0; j < FS_NV; j++)
        v[j] = tail->point[source].v[j] + step->d[j];
}

/* The size of a move of the states, in those that matter. */
FS_INLINE fs_real fs_departure(const fs_tail *tail, const fs_real *dx) {
    fs_real weighed[FS_ND];
    for (int j = 0; j < FS_ND; j++)
        weighed[j] = tail->matters[j] * dx[j];
    return fs_norm(FS_ND, weighed);
}

/* The same for the way from a node of the tail to the state in v. */
FS_INLINE fs_real fs_off_tail(const fs_tail *tail, int i, const fs_real *v) {
    fs_real dx[FS_ND];
    for (int j = 0; j < FS_ND; j++)
        dx[j] = v[FS_NU + j] - tail->point[i].v[FS_NU + j];
    return fs_departure(tail, dx);
}

#endif
