/* What the files of the nonlinear interior point share.
 *
 * Each side of a row has a slack under a logarithmic barrier. A soft row also has an excess, which
 * costs its weight; so has every hard row but the input bounds during restoration. A hard equality
 * has a multiplier alone. The QP's weights say which rows are elastic.
 *
 * The slacks lie where `trial` does, so steps are tried on `now` itself. */
#ifndef FS_INTERIOR_H
#define FS_INTERIOR_H

#include "methods.h"

FS_INLINE int fs_restoring(const fs_interior_state *ip) {
    return ip->weight < INFINITY;
}

/* ---- slacks.c ---- */

/* Gives each side a slack of at least `distance`, or with 0 the centred one, and sets the rows'
 * multipliers. Needs the values of `now`. */
FS_INTERNAL void fs_start_slacks(fs_workspace *w, fs_real barrier, fs_real distance);

/* Solves for the Newton step of the loaded QP, with the least shift from this one on that gives it
 * the right inertia. Returns 0 if none does. */
FS_INTERNAL int fs_newton_direction(fs_workspace *w, fs_interior_state *ip, fs_real least_shift);

/* Moves the slacks and multipliers to the variables that were tried at this much of the step. */
FS_INTERNAL void fs_accept_length(fs_workspace *w, const fs_interior_state *ip, fs_real length);

/* ---- barrier_measures.c ---- */

/* Sets the point for the filter and the residuals from the loaded QP. */
FS_INTERNAL void fs_measure_barrier_problem(fs_workspace *w, fs_interior_state *ip);

/* Evaluates `now` at this much of the step from the variables that were saved. */
FS_INTERNAL fs_filter_point fs_try_length(fs_workspace *w, const fs_interior_state *ip,
                                          fs_real length);

/* ---- filter.c ---- */

/* Finds and takes a step that the filter accepts. Returns its length, or 0. */
FS_INTERNAL fs_real fs_filter_search(fs_workspace *w, fs_interior_state *ip);

/* ---- restoration.c ---- */

/* Loads and measures the QP at `now`, with fresh matrices. */
FS_INTERNAL void fs_linearise(fs_workspace *w, fs_interior_state *ip);

/* Starts the slacks, the multipliers and the filter afresh at `now`. */
FS_INTERNAL void fs_restart(fs_workspace *w, fs_interior_state *ip, fs_real distance);

/* For when no step is accepted, or only tiny ones. Returns 0 when nothing is left to try. */
FS_INTERNAL int fs_restore(fs_workspace *w, fs_interior_state *ip);

/* With a solved barrier problem: whether a violation will outlast the barrier. */
FS_INTERNAL int fs_violation_stays(fs_workspace *w, const fs_interior_state *ip);

/* Multiplies the hard rows' weight, and all that balances it. Returns 0 if that was done before. */
FS_INTERNAL int fs_raise_weight(fs_workspace *w, fs_interior_state *ip);

#endif
