/* Simulations of the model: of the whole tree, and of single samples in the integrator's lanes. */
#ifndef FS_SIMULATE_H
#define FS_SIMULATE_H

#include "subproblem.h"

/* ---- simulate.c ---- */

/* Where a simulation takes its inputs from. The first adds the feedback of the QP's factors. */
typedef enum { FS_ALONG_ITERATE, FS_OPEN_LOOP, FS_UNDER_LAW, FS_HOLDING, FS_STEADY } fs_guide;

/* Simulates the model from the root of `now` into `trial`, with inputs within their limits. Returns
 * whether the hard rows are kept to this tolerance. */
FS_INTERNAL int fs_rollout(fs_workspace *w, fs_guide guide, fs_real tolerance);

/* One stage of that: gives its nodes in `trial` their states and inputs, and evaluates them. */
FS_INTERNAL void fs_simulate_stage(fs_workspace *w, fs_guide guide, int stage);

/* Simulates along this much of the QP's step. */
FS_INTERNAL int fs_rollout_step(fs_workspace *w, fs_real length, fs_real tolerance);

/* Sets v to this state, with the input of a node of `trial` the feedback of its factors,
 * and this offset. */
FS_INTERNAL void fs_steer(const fs_workspace *w, int i, const fs_real *state, const fs_real *offset,
                          fs_real *v);

/* For choosing among simulations to start from. */
FS_INLINE fs_real fs_simulation_merit(const fs_iterate *it) {
    return it->cost + FS_VIOLATION_PRICE * it->violation;
}

/* Whether the simulation in `trial` has stayed near `now`. */
FS_INTERNAL int fs_stayed_near(const fs_workspace *w);

/* Simulates the last input held, the steady input and the terminal law, and offers each as the
 * best plan. Returns the best of them. Changes `trial` alone. */
FS_INTERNAL fs_guide fs_try_simulations(fs_workspace *w);

/* Makes `now` the user's guess, which it holds with NaN for what is to be simulated. */
FS_INTERNAL void fs_complete_guess(fs_workspace *w);

/* Moves the variables of `now` this far inside their hard bounds. */
FS_INTERNAL void fs_push_inside(fs_workspace *w, fs_real distance);

/* Moves the inputs of `now` by up to this much, in a pattern that has no symmetry. */
FS_INTERNAL void fs_perturb_inputs(fs_workspace *w, fs_real size, unsigned pattern);

/* ---- accuracy.c: whether the integrator can be trusted ---- */

/* As a share of the state's scale, or of its scaled value if that is larger. */
typedef struct {
    fs_real size;
    int node, state; /* a state of -1 is the integrated cost */
} fs_integration_error;

typedef enum { FS_ACCURATE, FS_REFINED, FS_INACCURATE } fs_accuracy;

/* Checks the edges of `now` that were rough when their matrices were computed. Adds substeps if it
 * should and may; the values are then unknown. If it may not, it notes the fault. If `now` is a
 * solution with its factors, it also weighs the errors by their effect, and spends the QP. */
FS_INTERNAL fs_accuracy fs_check_integrator(fs_workspace *w, int factorised);

/* Whether every edge of these points is integrated tolerably. */
FS_INTERNAL int fs_integrates_well(fs_workspace *w, const fs_point *point);

FS_INTERNAL void fs_note_inaccuracy(fs_workspace *w, fs_integration_error error);

/* Doubles the substeps. Returns 0 if there is no room for more. */
FS_INTERNAL int fs_refine_integrator(fs_workspace *w);

/* Takes substeps away again if the plan has become smooth. */
FS_INTERNAL void fs_relax_integrator(fs_workspace *w);

/* After the lanes were integrated over this share of a sample: integrates them again in ever more
 * parts until the result settles, and leaves that as their end. Notes the first result's error. */
FS_INTERNAL void fs_integrate_accurately(fs_integrator *in, fs_real share,
                                         fs_integration_error *worst);

/* ---- samples.c: each lane is a plant, which moves by samples whatever the plan's stages are ----
 */

/* Gives all lanes the parameters and the number of a stage. */
FS_INTERNAL void fs_enter_stage(fs_workspace *w, int stage);

/* Moves the lanes on by this share of a sample. With `error`, it integrates accurately. */
FS_INTERNAL void fs_advance_lanes(fs_workspace *w, fs_real share, fs_integration_error *error);

/* Takes the lanes, whose realisations are set, from the measurement through the delay. */
FS_INTERNAL void fs_pass_delay(fs_workspace *w, fs_integration_error *error);

/* The same, and then puts them on the root v of a plan, each moved by its own spread. */
FS_INTERNAL void fs_reach_root(fs_workspace *w, const fs_real *v, fs_integration_error *error);

/* Advances the state in v by this share of a sample under the input in v, nominally. */
FS_INTERNAL void fs_advance(fs_workspace *w, fs_real *v, fs_real share);

#endif
