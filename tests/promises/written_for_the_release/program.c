/* A program as a user of the first release wrote it. Never adapt it to a later one. */
#include <stdio.h>
#include <stdlib.h>

#include "oven_solver.h"

#define MUST(condition) ((condition) ? (void)0 : exit(__LINE__))

static unsigned char memory[OVEN_MEMORY_BYTES];
static double states[OVEN_MAX_NODES][OVEN_NX], inputs[OVEN_MAX_NODES][OVEN_NU];

static double ticks(void *context) {
    return *(double *)context += 1e-6;
}

static void show(const oven_result *r) {
    MUST(r->fault == OVEN_FAULT_NONE && r->seconds > 0 && r->iterations >= 0);
    printf("%d %d %.12g %.12g\n", r->status, r->horizon, r->u[OVEN_U_heat], r->objective);
}

int main(void) {
    double now = 0, x[OVEN_NX], probability;
    const double previous[OVEN_NU] = {20}, goals[] = {325, 326};
    int parent, realisation;
    oven_solver *solver;
    oven_settings settings;
    oven_result result;

    MUST(oven_memory_bytes() <= sizeof memory);
    MUST(oven_init(&solver, memory, 8) == OVEN_SMALL_MEMORY);
    MUST(oven_init(&solver, memory, sizeof memory) == OVEN_OK);
    oven_get_settings(solver, &settings);
    settings.tolerance = 1e-9;
    settings.solver = OVEN_SOLVER_SQP;
    settings.hessian = OVEN_HESSIAN_EXACT;
    settings.path = OVEN_PATH_CORRECTOR;
    settings.horizon_update = OVEN_UPDATE_SENSITIVITY;
    settings.deadline = 10;
    MUST(oven_set_settings(solver, &settings) == OVEN_NO_CLOCK);
    MUST(oven_set_clock(solver, ticks, &now) == OVEN_OK);
    MUST(oven_set_settings(solver, &settings) == OVEN_OK);
    MUST(oven_select_tree(solver, OVEN_TREE_0) == OVEN_OK);
    MUST(oven_set_horizon(solver, OVEN_MAX_HORIZON) == OVEN_OK);

    x[OVEN_X_wall] = 330;
    x[OVEN_X_load] = 320;
    MUST(oven_step(solver, x, &result) == OVEN_SOLVED);
    show(&result);
    MUST(oven_plan(solver, states[0], inputs[0]) == OVEN_MAX_NODES);
    MUST(oven_sensitivity(solver, x, states[0], inputs[0]) == OVEN_OK);
    MUST(oven_node(solver, 3, &parent, &realisation, &probability) == OVEN_OK);
    printf("%.12g %d %d %g\n", states[3][OVEN_X_load], parent, realisation, probability);

    MUST(oven_set_limit(solver, OVEN_LIMIT_gradient, -100, 15) == OVEN_OK);
    MUST(oven_set_limit(solver, OVEN_LIMITS, 0, 1) == OVEN_BAD_ARGUMENT);
    MUST(oven_select_point(solver, OVEN_POINT_warm) == OVEN_OK);
    MUST(oven_set_parameters(solver, goals, 2) == OVEN_OK);
    oven_skip(solver);
    MUST(oven_set_previous_input(solver, previous) == OVEN_OK);
    MUST(oven_prepare(solver, x, NULL) == OVEN_SOLVED);
    oven_feedback(solver, x, &result);
    printf("%d %.12g\n", result.status, result.u[0]);

    oven_reset(solver);
    MUST(oven_step(solver, NULL, &result) == OVEN_INVALID_STATE);
    MUST(*oven_status_text(OVEN_INFEASIBLE) == 'i' && *oven_error_text(OVEN_NO_SOLUTION));
    printf("%d %d %d %d\n", result.status, result.fault, OVEN_NO_SOLUTION, OVEN_FALLBACK_OWN_SQP);
    oven_release(solver);
    return 0;
}
