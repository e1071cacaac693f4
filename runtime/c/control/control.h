/* One controller: it poses each sample's problem, has it solved and verified, and then accepts the
 * plan or poses the problem again. */
#ifndef FS_CONTROL_H
#define FS_CONTROL_H

#include "../solve/solve.h"
#include "trust.h"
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
#include "critical.h"
#endif
#if FS_TAIL
#include "tail.h"
#endif

typedef FS_PUBLIC(solver) fs_solver;
typedef FS_PUBLIC(error) fs_error;

/* All that lasts from sample to sample. Its few pointers are set once, in init, and api/state.c
 * lists them; the rest of the bytes is the saved state. */
struct FS_PUBLIC(solver) {
    fs_workspace work;
    fs_ocp ocp;
    FS_PUBLIC(settings) settings;

    /* What the user has set. */
    fs_real limit[FS_LIMITS][2]; /* unscaled */
    int last_change;             /* the last stage whose parameters differ from those before it */
    int lead;                    /* the rows of a preview that pass during the delay */
    fs_real early[FS_NP > 0 ? FS_MAX_DELAY : 1][FS_SOME(FS_NP)]; /* those, less the plan's first */
    int tree;                                                    /* of the bank */
    int fixed_horizon; /* 0 if it adapts; in a batch, the samples that are left */

    /* What each sample leaves for the next. */
    int next_horizon; /* 0 while it is still to be worked out from the plan */
    int reason;       /* for the horizon, until the next one is worked out */
    int warm;         /* `now` is a usable start */
    int converged;    /* the last solve was verified as solved, and the data have not moved */
    int guessed;      /* `now` is the user's guess */
    int last_cut;     /* this many stages moved up in the last sample; 0: unknown */
    int has_root;
    fs_multistart multistart;
    fs_real measured[FS_NM];                  /* that the last good plan is for, unscaled */
    fs_real root[FS_NX];                      /* of the last sample */
    fs_real applied[FS_MAX_DELAY + 1][FS_NU]; /* the latest input first, unscaled */
    fs_real plan[FS_MAX_NODES][FS_NV];        /* the last good one */
    int plan_horizon, plan_age;               /* horizon 0: there is none */
    int plan_reach;                           /* its horizon with its continuation */
    int shortened; /* the horizon that the last solve had, if it was checked against the longest */
    fs_shortened evidence; /* of that check */
    fs_trust trust;
#if FS_NH
    struct {
        fs_real past[FS_MAX_DELAY + 1][FS_NH]; /* the unmeasured states that went with `applied` */
        fs_real next[FS_NH], input[FS_NU];     /* those of the next root, after this input */
        fs_real revised[FS_NH]; /* better ones for the last of so many of `past`, if any */
        int revised_at;
    } history;
#endif
#if FS_SENSORS
    struct {
        fs_real value[FS_NAMED(NE)];         /* the observer's last word */
        fs_real given[FS_SOME(FS_DRIFTING)]; /* the drifting parameters as the user last set them */
        fs_real parameters[FS_SOME(FS_NP)];  /* of the sample that it is at */
        FS_PUBLIC(estimate) unwanted;        /* where a report goes that the user has no room for */
        int running;                         /* it has been called on since the last reset */
        int observed;                        /* it has had this sample's measurements */
        int behind; /* a sample has passed that it has not yet predicted over */
    } estimate;
    fs_observer *observer;
#endif
#if FS_RETARGET
    fs_targeting targeting;
#endif
#if FS_TAIL
    fs_tail tail;
#endif
#if FS_EXTEND
    fs_point shorter[FS_MAX_NODES]; /* the solution that a longer one is to replace */
#endif
#if FS_CRITICAL
    fs_branches branches;
#endif
    fs_search search;
};

/* The selected tree's entries, by horizon. */
FS_INLINE const fs_entry *fs_entries(const fs_solver *s) {
    return fs_bank + s->tree * FS_HORIZONS;
}

#define FS_TAIL_STAYS 1e-2 /* a root that moves no further is not worth the tail's factors */

/* Whether the next warm solve is to try a short plan on the tail first. */
FS_INLINE int fs_tries_tail(const fs_solver *s) {
    return FS_TAIL && !s->fixed_horizon && s->next_horizon < FS_MAX_HORIZON;
}

/* Forgets the horizon that the last plan would have allowed. */
FS_INLINE void fs_longest_next(fs_solver *s) {
    s->next_horizon = s->fixed_horizon ? s->fixed_horizon : FS_MAX_HORIZON;
    s->reason = s->plan_horizon && !s->guessed ? FS_NAMED(REASON_NEWS) : FS_NAMED(REASON_START);
    s->trust.radius = s->trust.slope = 0.0;
    fs_invalidate(&s->work);
}

/* To be called after the parameters were overwritten in place, as a rule by a little. The next call
 * moves the targets along, and keeps the warm start, the matrices and a preparation. */
FS_INLINE void fs_parameters_moved(fs_solver *s) {
    s->work.outdated = 1;
    s->converged = 0; /* so the path's corrector runs, which sees the move */
#if FS_RETARGET
    if (s->targeting.state.due == FS_SETTLED)
        s->targeting.state.due = FS_DRIFTED;
#endif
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

/* ---- root.c ---- */

/* Poses the delay for a measurement, and gives the root state: scaled, predicted over the delay,
 * with consistent algebraic variables and the previous input. `back` is 1 for a sample whose input
 * is already settled. */
FS_INTERNAL void fs_root_state(fs_solver *s, const fs_real *x, fs_real delay, int back,
                               fs_real *root);

/* Works out where the delay takes each branch. */
FS_INTERNAL void fs_spread_root(fs_solver *s);

/* Makes the problem's root that of the state x, or with NULL the one that the model gives from the
 * last sample. */
FS_INTERNAL void fs_pose_root(fs_solver *s, const fs_real *x);

/* Keeps the problem's root as that of a sample whose input has just joined `applied`. */
FS_INTERNAL void fs_record_root(fs_solver *s);

/* ---- warm_start.c ---- */

/* Selects the entry, and makes `now` a start for the problem's root from the last iterate. */
FS_INTERNAL void fs_start_warm(fs_solver *s, const fs_entry *entry);

/* Compares the new plan in `trial` with the last one, to see how many stages moved with time. */
FS_INTERNAL void fs_learn_cut(fs_solver *s);

/* ---- angles.c: on scaled states ---- */

#if FS_ANGLES
/* Turns the angles in x to lie nearest those in `like`. Returns the largest gap left, in turns. */
FS_INTERNAL fs_real fs_align_angles(const fs_real *like, fs_real *x);

/* Turns a plan's x by as much as takes that plan's first state nearest to the root. */
FS_INTERNAL void fs_turn_with_root(const fs_real *first, const fs_real *root, fs_real *x);

/* Turns the root and the warm start to where they cost least. */
FS_INTERNAL void fs_take_short_way(fs_solver *s);
#else
#define fs_align_angles(like, x) ((void)(like))
#define fs_turn_with_root(first, root, x) ((void)(root))
#define fs_take_short_way(s) ((void)0)
#endif

/* ---- tail.c ---- */

#if FS_TAIL
/* From a warm start of the whole problem: returns 1 if a short plan that ends on its tail will do.
 * Otherwise it leaves the reason, and in `now` a start for the long solve. */
FS_INTERNAL int fs_solve_on_tail(fs_solver *s, fs_exit *exit);
#endif

/* ---- horizon.c ---- */

/* The shortest entry with at least this horizon, or else the longest. */
FS_INTERNAL const fs_entry *fs_bank_entry(const fs_solver *s, int horizon);

/* Whether every leaf of the plan lies in its region. */
FS_INTERNAL int fs_ends_in_region(const fs_solver *s);

/* Whether the plan misses its regions so that it should be solved again at a longer horizon. */
FS_INTERNAL int fs_too_short(const fs_solver *s);

/* Checks the solution that has stopped short in its regions against the longest horizon. Returns 0
 * if that has to be solved; `now` is then a start for it. */
FS_INTERNAL int fs_short_plan_will_do(fs_solver *s);

/* The horizon for the next sample, from the plan and the factors that were left with it. */
FS_INTERNAL int fs_next_horizon(fs_solver *s);

/* ---- propose.c ---- */

/* Solves for the problem's root, with longer horizons and other starts if need be. It may turn the
 * root's angles. */
FS_INTERNAL fs_exit fs_propose(fs_solver *s);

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

/* ---- critical.c and shares.c ---- */

#if FS_CRITICAL
/* Gives the realisations that were chosen their branches, and all branches their probabilities. */
FS_INTERNAL void fs_pose_branches(fs_solver *s);

/* After the verifier: chooses the realisations for the next solve. Returns whether one is new. */
FS_INTERNAL int fs_choose_branches(fs_solver *s, fs_status status, int round);

/* Gives each branch the probability of the realisations that it stands for. */
FS_INTERNAL void fs_share_out(fs_solver *s);

/* Notes that a branch has been given the target of the realisation that it began with. */
FS_INTERNAL void fs_restart_branch(fs_solver *s, int branch);

/* Gives every branch that realisation and its target again. */
FS_INTERNAL void fs_restart_branches(fs_solver *s);
#define FS_KEPT(s, branch) ((s)->ocp.kept[branch])
#else
#define fs_pose_branches(s) ((void)0)
#define fs_choose_branches(s, status, round) 0
#define fs_restart_branch(s, branch) ((void)0)
#define fs_restart_branches(s) ((void)0)
#define FS_KEPT(s, branch) (branch)
#endif

/* ---- input.c ---- */

/* The unscaled input for that of v: finite, and within its bounds and change limits. */
FS_INTERNAL void fs_limited_input(const fs_solver *s, const fs_real *v, fs_real *u);

/* Makes `now` what is left of the last good plan, from its node for this sample that is nearest to
 * the root. Returns 0 if nothing is left. */
FS_INTERNAL int fs_start_on_plan(fs_solver *s);

/* The same for a sample without a plan. */
FS_INTERNAL void fs_fallback_input(fs_solver *s, fs_real *u);

/* ---- sample.c: the state x is finite, and the workspace's result is the call's ---- */

/* Puts a row's limits into the problem as the user has set them. */
FS_INTERNAL void fs_pose_limit(fs_solver *s, int row);

FS_INTERNAL fs_status fs_step(fs_solver *s, const fs_real *x);
FS_INTERNAL fs_status fs_prepare(fs_solver *s, const fs_real *x); /* x may be NULL */
FS_INTERNAL fs_status fs_feedback(fs_solver *s, const fs_real *x);
FS_INTERNAL void fs_skip(fs_solver *s);

/* Whether `now` is the solution behind the last plan. A shortened one is first solved whole. */
FS_INTERNAL int fs_holds_solution(fs_solver *s);

#endif
