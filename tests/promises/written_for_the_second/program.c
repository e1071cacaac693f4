/* A program as a user of the second release wrote it. Never adapt it to a later one. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "crane_solver.h"
#include "kiln_solver.h"

#define MUST(condition) ((condition) ? (void)0 : exit(__LINE__))

static unsigned char kiln_memory[KILN_MEMORY_BYTES], crane_memory[CRANE_MEMORY_BYTES];

static uint32_t microseconds(void *context) {
    return ++*(uint32_t *)context;
}

static void run_kiln(void) {
    kiln_real y[KILN_NY], values[KILN_NE] = {0.6, NAN, NAN}, parameters[KILN_NP];
    kiln_solver *solver;
    kiln_settings settings;
    kiln_estimate estimate;
    kiln_result result;
    kiln_target target;
    kiln_real shares = 0;
    int holds_worst = 0;

    MUST(kiln_init(&solver, kiln_memory, sizeof kiln_memory) == KILN_OK);
    kiln_get_settings(solver, &settings);
    settings.solver = KILN_SOLVER_INTERIOR;
    MUST(kiln_set_settings(solver, &settings) == KILN_OK);
    MUST(kiln_set_estimate(solver, values, NULL) == KILN_OK);
    y[KILN_Y_probe] = 0.62;
    y[KILN_Y_pyrometer] = 9;
    MUST(kiln_observe(solver, y, &estimate) == KILN_REJECTED);
    MUST(estimate.rejected[KILN_Y_pyrometer] && estimate.status == KILN_REJECTED);
    printf("%.12g %.12g %.12g %.12g %.12g\n", estimate.x[KILN_X_gas],
           estimate.parameters[KILN_D_loss], estimate.covariance[0], estimate.innovation[0],
           estimate.innovation_spread[0]);

    MUST(kiln_step(solver, NULL, &result) == KILN_SOLVED);
    for (int branch = 0; branch < KILN_REALISATIONS; branch++) {
        shares += result.shares[branch];
        holds_worst |= result.kept[branch] == 8;
    }
    MUST(holds_worst && result.left_out == -1 && result.reason == KILN_REASON_START);
    printf("%.12g %.12g\n", result.u[KILN_U_fuel], shares);

    parameters[KILN_P_goal] = 0.6;
    parameters[KILN_P_loss] = 0.1;
    MUST(kiln_set_parameters(solver, parameters, 1) == KILN_OK);
    MUST(kiln_get_target(solver, 0, &target) == KILN_OK && target.exists);
    printf("%.12g\n", target.x[KILN_X_brick]);
    parameters[KILN_P_goal] = 0.7;
    MUST(kiln_set_parameters(solver, parameters, 1) == KILN_OK);
    kiln_keep_targets(solver);
    MUST(kiln_get_target(solver, 0, &target) == KILN_OK);
    printf("%.12g\n", target.x[KILN_X_brick]);

    MUST(kiln_observe(solver, NULL, &estimate) == KILN_PREDICTED);
    MUST(*kiln_status_advice(KILN_INACCURATE) && *kiln_error_text(KILN_NO_TARGET));
    printf("%d %d %d %d %d %d %d %d\n", KILN_INACCURATE, KILN_UNSAFE_MATH, KILN_NO_TARGET,
           KILN_FAULT_INTEGRATOR, KILN_FALLBACK_INTERIOR, KILN_FALLBACK_OLD_TARGET,
           KILN_ESTIMATE_FAILED, KILN_ND);
    printf("%d %d %d %d %d %d %d %d %d %d %d\n", KILN_REASON_NONE, KILN_REASON_TAIL,
           KILN_REASON_START, KILN_REASON_FAR, KILN_REASON_LIMITS, KILN_REASON_NEWS,
           KILN_REASON_USED_UP, KILN_REASON_DUE, KILN_REASON_FAILED, KILN_REASON_REGION,
           KILN_REASON_OUTSIDE);
    kiln_release(solver);
}

static void run_crane(void) {
    const crane_real x[CRANE_NX] = {1, 0}, guess[] = {-1, -1, 1};
    crane_real times[CRANE_MAX_NODES], z[CRANE_MAX_NODES][CRANE_NZ], slope[CRANE_NU], gain;
    uint32_t now = 0xfffffff0u; /* it is about to wrap around */
    crane_solver *solver;
    crane_settings settings;
    crane_result result;

    MUST(sizeof(crane_real) == sizeof(float));
    MUST(crane_init(&solver, crane_memory, sizeof crane_memory) == CRANE_OK);
    MUST(crane_set_clock(solver, microseconds, &now) == CRANE_OK);
    crane_get_settings(solver, &settings);
    settings.solver = CRANE_SOLVER_FEASIBLE;
    MUST(crane_set_settings(solver, &settings) == CRANE_UNSUPPORTED);
    MUST(crane_set_guess(solver, NULL, guess, NULL, 3) == CRANE_OK);
    MUST(crane_step(solver, x, &result) == CRANE_SOLVED && result.seconds > 0);
    MUST(crane_plan_times(solver, times) == CRANE_MAX_NODES);
    MUST(crane_plan_algebraics(solver, z[0]) == CRANE_MAX_NODES);
    printf("%g %g %g %g\n", result.u[0], result.objective, times[CRANE_MAX_HORIZON], z[1][0]);
    MUST(crane_state_derivatives(solver, CRANE_X_speed, slope, &gain) == CRANE_OK);
    printf("%g %g\n", slope[0], gain);
    MUST(crane_parameter_derivatives(solver, CRANE_P_weights_1_1, slope, &gain) == CRANE_OK);
    printf("%g %g\n", slope[0], gain);
    crane_release(solver);
}

int main(int count, char **words) {
    MUST(count == 2);
    (words[1][0] == 'k' ? run_kiln : run_crane)();
    return 0;
}
