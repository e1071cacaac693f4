/* One controller: its programme, and what each sample leaves for the next. */
#ifndef FS_SAMPLE_H
#define FS_SAMPLE_H

#include "../nlp/nlp.h"
#if FS_DESIGNS
#include "../target/target.h"
#elif FS_RETARGET
#include "../target/due.h"

typedef struct { /* only the declared points have targets */
    fs_target_state state;
} fs_targeting;
#endif
#if FS_SENSORS
#include "../estimate/observer.h"
#endif
#if FS_CRITICAL
#include "critical_state.h"
#endif
#if FS_TAIL
#include "tail.h"
#endif

typedef FS_PUBLIC(solver) fs_solver;

#define FS_MAX_DELAY 8
#define FS_FIRST_WAIT 4 /* samples between looks for a better minimum */

struct FS_PUBLIC(solver) {
    fs_nlp nlp;
    fs_real limit[FS_NB + FS_NG][2]; /* as given, unscaled */
    int last_change; /* the last stage whose parameters differ from those before it */
    int lead;        /* the rows of a preview that pass during the delay */
    fs_real early[FS_NP > 0 ? FS_MAX_DELAY : 1][FS_SOME(FS_NP)]; /* those, less the plan's first */
    fs_real aside[FS_SOME(FS_NP)]; /* the plan's first, while one of those stands in for it */
    const fs_entry *bank;          /* of the selected tree */
    int fixed_horizon;             /* 0 if it adapts */
    int next_horizon;              /* 0 while it is still to be worked out from the plan */
    int reason;                    /* for the horizon, until the next one is worked out */
    int warm;                      /* `now` is a usable start */
    int converged;                 /* `now` is a solution, and the last solve ended so */
    int guessed;                   /* `now` is the user's guess */
    int has_root;
    fs_real measured[FS_NM];                  /* that the last good plan is for, unscaled */
    fs_real root[FS_NX];                      /* of the last sample */
    fs_real applied[FS_MAX_DELAY + 1][FS_NU]; /* the latest input first, unscaled */
    fs_real plan[FS_MAX_NODES][FS_NV];        /* the last good one */
    int plan_horizon, plan_age;               /* horizon 0: there is none */
#if FS_NH
    struct {
        fs_real past[FS_MAX_DELAY + 1][FS_NH]; /* the unmeasured states that went with `applied` */
        fs_real next[FS_NH], input[FS_NU];     /* those of the next root, after this input */
    } history;
#endif
#if FS_SENSORS
    struct {
        fs_observer *observer;
        fs_real value[FS_NAMED(NE)];         /* the observer's last word */
        fs_real given[FS_SOME(FS_DRIFTING)]; /* the drifting parameters as the user last set them */
        fs_real parameters[FS_SOME(FS_NP)];  /* of the sample that it is at */
        FS_PUBLIC(estimate) unwanted;        /* where a report goes that the user has no room for */
        int running;                         /* it has been called on since the last reset */
        int observed;                        /* it has had this sample's measurements */
        int behind; /* a sample has passed that it has not yet predicted over */
    } estimate;
#endif
#if FS_RETARGET
    fs_targeting targeting;
#endif
#if FS_TAIL
    fs_tail tail;
#endif
#if FS_EXTEND
    fs_incumbent shorter; /* the solution that a longer one is to replace */
#endif
#if FS_CRITICAL
    fs_critical critical;
#endif
};

/* Forgets the horizon that the last plan would have allowed. */
FS_INLINE void fs_longest_next(fs_solver *s) {
    s->next_horizon = s->fixed_horizon ? s->fixed_horizon : FS_MAX_HORIZON;
    s->reason = s->plan_horizon && !s->guessed ? FS_NAMED(REASON_NEWS) : FS_NAMED(REASON_START);
#if FS_TAIL
    s->tail.usable = 0;
    s->nlp.anchored &= s->warm;
#endif
    fs_invalidate(&s->nlp);
}

/* To be called after the parameters were overwritten in place, as a rule by a little. The next call
 * moves the targets along, and keeps the warm start, the matrices and a preparation. */
FS_INLINE void fs_parameters_moved(fs_solver *s) {
    s->nlp.outdated = 1;
    s->converged = 0; /* so the path's corrector runs, which sees the move */
#if FS_RETARGET
    if (s->targeting.state.due == FS_SETTLED)
        s->targeting.state.due = FS_DRIFTED;
#endif
}

/* The horizon of the last good plan, with the continuation that a short one has on the tail. */
FS_INLINE int fs_plan_reach(const fs_solver *s) {
#if FS_TAIL
    if (s->plan_horizon)
        return s->tail.reach;
#endif
    return s->plan_horizon;
}

/* How many samples a stage of length 1 lasts in the last good plan. */
FS_INLINE fs_real fs_stretch(const fs_solver *s) {
#if FS_DURATION
    const fs_real duration = fs_offset[FS_NI] + fs_scale[FS_NI] * s->plan[0][FS_NI];
    return duration / (FS_SPAN * FS_NAMED(SAMPLE_TIME));
#else
    (void)s;
    return 1.0;
#endif
}

/* ---- warm_start.c, cold_start.c: each makes `now` a start for this root state ---- */

/* From the last iterate. Selects the entry. */
FS_INTERNAL void fs_start_warm(fs_nlp *s, const fs_entry *entry, const fs_real *root);

/* Compares the new plan in `trial` with the last one, to see how many stages moved with time. */
FS_INTERNAL void fs_learn_cut(fs_solver *s);

#if FS_TAIL
/* How far the plan in `now` would go at the pace of its calmest stage; 0 if it all but rests there.
 */
FS_INTERNAL fs_real fs_least_travel(const fs_nlp *s);

/* Stretches a plan that never rests, from this stage on, to the longest horizon. */
FS_INTERNAL void fs_slow_down(fs_nlp *s, int from);
#endif

typedef enum {
    FS_AT_TARGET,  /* every node on its steady state */
    FS_AT_ROOT,    /* the measured state and the last input, held */
    FS_STRAIGHT,   /* a line from the one to the other */
    FS_SIMULATED,  /* the best of the simple simulations */
    FS_STABILISED, /* a simulation under the optimal feedback for the model at the root */
    FS_SWINGING,   /* a simulation with the inputs swung to and fro */
    FS_SWINGING_BACK
} fs_cold_start;

/* Returns 0 if this plant or state has no such start. */
FS_INTERNAL int fs_start_cold(fs_nlp *s, fs_cold_start start, const fs_real *root);

/* The cold start for the SQP or the feasible solver. */
FS_INTERNAL void fs_start_first(fs_nlp *s, const fs_real *root);

/* Simulates `now` under the feedback that its linearisation gives. */
FS_INTERNAL int fs_stabilised_rollout(fs_nlp *s, fs_real step);

/* ---- angles.c: on scaled states ---- */

#if FS_ANGLES
#define FS_SURPRISE 0.125 /* of a turn; after such a jump the plan may lead the long way */

/* Turns the angles in x to lie nearest those in `like`. Returns the largest gap left, in turns. */
FS_INTERNAL fs_real fs_align_angles(const fs_real *like, fs_real *x);

/* Turns a plan's x by as much as takes that plan's first state nearest to the root. */
FS_INTERNAL void fs_turn_with_root(const fs_real *first, const fs_real *root, fs_real *x);

/* Turns the root and the warm start to where they cost least. */
FS_INTERNAL void fs_take_short_way(fs_solver *s, fs_real *root);
#else
#define fs_align_angles(like, x) ((void)(like))
#define fs_turn_with_root(first, root, x) ((void)(root))
#define fs_take_short_way(s, root) ((void)0)
#endif

/* ---- search.c ---- */

/* Solves from `now` with the solver of the settings, and with nothing behind it. */
FS_INTERNAL fs_status fs_solve_directly(fs_nlp *s);

/* Solves from `now` if it is warm, and with other solvers and starts as far as need be. */
FS_INTERNAL fs_status fs_search(fs_nlp *s, int warm, const fs_real *root);

/* ---- renewal.c ---- */

#if FS_TAIL
/* Returns 1 if a short plan that ends on the tail will do for this sample. Otherwise it leaves the
 * reason, and in `now` a start for the long solve. It may turn the root's angles. */
FS_INTERNAL int fs_solve_on_tail(fs_solver *s, fs_real *root, fs_status *status);

/* After the long solve that followed. */
FS_INTERNAL void fs_renew_tail(fs_solver *s, fs_status status);

/* Whether the tail can go on from the short plan that path following has left in `trial`. */
FS_INTERNAL int fs_tail_bears(fs_solver *s);

/* The next sample's horizon, as far as it is known before its state. */
FS_INTERNAL int fs_horizon_on_tail(const fs_solver *s);

/* Adds its continuation to the plan that has just been kept. */
FS_INTERNAL void fs_keep_continuation(fs_solver *s);

/* For a derivative's differences: gives a short plan's leaves the cost-to-go for one parameter
 * moved by this much at every stage. A parameter of -1 undoes that. */
FS_INTERNAL void fs_vary_tail(fs_solver *s, int parameter, fs_real move);

#define fs_age_tail(s) ((s)->tail.age += (s)->tail.age < FS_OLDEST)
#else
#define fs_solve_on_tail(s, root, status) 0
#define fs_renew_tail(s, status) ((void)0)
#define fs_keep_continuation(s) ((void)0)
#define fs_vary_tail(s, parameter, move) ((void)0)
#define fs_age_tail(s) ((void)0)
#endif

/* ---- horizon.c ---- */

/* The shortest entry with at least this horizon, or else the longest. */
FS_INTERNAL const fs_entry *fs_bank_entry(const fs_solver *s, int horizon);

/* Whether every leaf of the iterate lies in its region. */
FS_INTERNAL int fs_ends_in_region(const fs_solver *s, const fs_iterate *it);

/* Whether the iterate misses its regions so that it should be solved again at a longer horizon. */
FS_INTERNAL int fs_too_short(fs_solver *s, const fs_iterate *it);

/* The horizon for the next sample, from the plan and the factors that were left with it. */
FS_INTERNAL int fs_next_horizon(fs_solver *s);

/* ---- path.c ---- */

/* Moves the solution in `now` to this root state, and leaves the plan in `trial`. Returns the steps
 * that it took, or 0 if the path was lost. It takes no more than `most`, unless that is 0. */
FS_INTERNAL int fs_follow_path(fs_solver *s, const fs_real *root, int most);

/* ---- attempts.c ---- */

/* Solves one sample's problem, with longer horizons and other starts if need be. It may turn
 * the root's angles. */
FS_INTERNAL fs_status fs_solve_sample(fs_solver *s, fs_real *root);

/* ---- preview.c ---- */

/* Sets the parameters from the user's rows. Returns whether those of the plan have changed. */
FS_INTERNAL int fs_load_preview(fs_solver *s, const fs_real *values, int rows);

/* Makes the plan's parameters begin after the delay of the settings. */
FS_INTERNAL void fs_lead_preview(fs_solver *s);

/* Those in force this many samples after the measurement, up to where the plan begins. */
FS_INTERNAL void fs_early_parameters(const fs_solver *s, int row, fs_real *values);

/* ---- estimate.c ---- */

#if FS_SENSORS
/* Brings the estimate to this sample, and returns it: the states, then the drifting parameters. */
FS_INTERNAL const fs_real *fs_estimate_now(fs_solver *s);

/* Reads the estimate from the observer, and gives the drifting parameters its values. */
FS_INTERNAL void fs_adopt_estimate(fs_solver *s);

/* To be called as a sample ends, before its input joins `applied`. */
FS_INTERNAL void fs_estimate_falls_behind(fs_solver *s);

/* For set_parameters: takes note of the first stage's values. */
FS_INTERNAL void fs_note_parameters(fs_solver *s, const fs_real *values);

/* The value in force for a parameter that the user gives this one. */
FS_INLINE fs_real fs_unless_estimated(const fs_solver *s, int parameter, fs_real value) {
    for (int k = 0; s->estimate.running && k < FS_DRIFTING; k++)
        if (fs_drifting[k] == parameter)
            return s->estimate.value[FS_NM + k];
    return value;
}

FS_INTERNAL void fs_forget_estimate(fs_solver *s);
#define FS_ESTIMATING(s) ((s)->estimate.running)
#else
#define fs_estimate_now(s) ((const fs_real *)NULL)
#define fs_estimate_falls_behind(s) ((void)0)
#define fs_note_parameters(s, values) ((void)0)
#define fs_unless_estimated(s, parameter, value) (value)
#define fs_forget_estimate(s) ((void)0)
#define FS_ESTIMATING(s) 0
#endif

/* ---- critical.c ---- */

#if FS_CRITICAL
/* The same, and again while a realisation outside the tree threatens a limit. */
FS_INTERNAL fs_status fs_solve_scenarios(fs_solver *s, fs_real *root);

/* Whether every realisation keeps the hard limits that the first input in `trial` decides. */
FS_INTERNAL int fs_plan_covers_grid(fs_solver *s);

/* Notes that a branch has been given the target of the realisation that it began with. */
FS_INTERNAL void fs_restart_branch(fs_solver *s, int branch);

/* Gives every branch that realisation and its target again. */
FS_INTERNAL void fs_restart_branches(fs_solver *s);
#define FS_KEPT(s, branch) ((s)->critical.kept[branch])
#else
#define fs_solve_scenarios fs_solve_sample
#define fs_plan_covers_grid(s) 1
#define fs_restart_branch(s, branch) ((void)0)
#define fs_restart_branches(s) ((void)0)
#define FS_KEPT(s, branch) (branch)
#endif

/* ---- safe_input.c ---- */

/* The unscaled input for the input part of v, within its bounds and its change limits. */
FS_INTERNAL void fs_limited_input(const fs_solver *s, const fs_real *v, fs_real *u);

/* The input when the search has failed. `root` is the scaled state. */
FS_INTERNAL void fs_safe_input(fs_solver *s, const fs_real *root, fs_real *u);

#endif
