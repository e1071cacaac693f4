/* What must hold for any generated solver. It includes the runtime, so as to see inside. */
#include "forestep.c"

#include "check.h"

int __sanitizer_install_malloc_and_free_hooks(void (*)(const volatile void *, size_t),
                                              void (*)(const volatile void *));
static long allocations;

static void count_allocation(const volatile void *memory, size_t bytes) {
    (void)memory;
    (void)bytes;
    allocations++;
}

static void count_free(const volatile void *memory) {
    allocations += memory != NULL;
}

/* Leaves the results in the integrator; returns lambda'y. */
static double integrate(fs_solver *s, const double *v, const double *lambda, fs_order order) {
    fs_integrator *in = &s->work.model.integrator;
    double sum = 0.0;
    for (int l = 0; l < FS_LANES; l++)
        fs_gather(&s->work, l, v, 1, 0);
    for (int j = 0; j < FS_NX; j++)
        in->lambda[j] = fs_splat(lambda[j]);
    fs_integrate(in, 1.0, order);
    for (int j = 0; j < FS_NY; j++)
        sum += lambda[j] * FS_LANE(in->y[j], 0);
    return sum;
}

static void test_derivatives_match_differences(fs_solver *s) {
    static fs_integrator exact;
    const fs_integrator *in = &s->work.model.integrator;
    const double h = 1e-6;
    unsigned long long seed = 7;
    double v[FS_NV], lambda[FS_NX];
    for (int j = 0; j < FS_NV; j++)
        v[j] = (fs_start[j] - fs_offset[j]) / fs_scale[j] + 0.01 * draw(&seed);
    for (int j = 0; j < FS_NX; j++)
        lambda[j] = draw(&seed);
    integrate(s, v, lambda, FS_HESSIAN);
    exact = *in;
    for (int k = 0; k < FS_NS; k++) {
        double slope = 0.0, column[FS_NY] = {0.0}, curvature[FS_NS] = {0.0};
        for (int side = -1; side <= 1; side += 2) {
            v[k] += side * h;
            slope += side * integrate(s, v, lambda, FS_GRADIENT) / (2.0 * h);
            v[k] -= side * h;
            for (int j = 0; j < FS_NY; j++)
                column[j] += side * FS_LANE(in->y[j], 0) / (2.0 * h);
            for (int j = 0; j < FS_NS; j++)
                curvature[j] += side * FS_LANE(in->gradient[j], 0) / (2.0 * h);
        }
        const int last = FS_LANES - 1;
        CHECK(fabs(slope - FS_LANE(exact.gradient[k], last)) <= 1e-6 * (1.0 + fabs(slope)));
        for (int j = 0; j < FS_NY; j++)
            CHECK(fabs(column[j] - FS_LANE(exact.J[j][k], last)) <= 1e-6 * (1.0 + fabs(column[j])));
        for (int j = k; j < FS_NS; j++)
            CHECK(fabs(curvature[j] - FS_LANE(exact.H[j][k], last)) <=
                  1e-6 * (1.0 + fabs(curvature[j])));
    }
}

static void test_wrong_calls_are_refused(fs_solver *s) {
    const double nan[FS_SOME(FS_NP) + FS_NU] = {NAN};
    FS_PUBLIC(settings) settings;
    FS_PUBLIC(result) result;
    FS_PUBLIC(get_settings)(s, &settings);
    settings.deadline = 1.0;
    CHECK(FS_PUBLIC(set_settings)(s, &settings) == FS_NAMED(NO_CLOCK));
    settings.deadline = NAN;
    CHECK(FS_PUBLIC(set_settings)(s, &settings) == FS_NAMED(BAD_ARGUMENT));
    CHECK(FS_PUBLIC(set_previous_input)(s, nan) == FS_NAMED(BAD_ARGUMENT));
    CHECK(FS_PUBLIC(set_parameters)(s, nan, 0) == FS_NAMED(BAD_ARGUMENT));
    CHECK(FS_PUBLIC(set_limit)(s, 0, 1.0, 0.0) == FS_NAMED(BAD_ARGUMENT));
    CHECK(FS_PUBLIC(set_limit)(s, FS_NB + FS_NG, 0.0, 1.0) == FS_NAMED(BAD_ARGUMENT));
    CHECK(FS_PUBLIC(set_horizon)(s, FS_MAX_HORIZON + 1) == FS_NAMED(BAD_ARGUMENT));
    CHECK(FS_PUBLIC(select_point)(s, -1) == FS_NAMED(BAD_ARGUMENT));
    CHECK(FS_PUBLIC(select_tree)(s, FS_TREES) == FS_NAMED(BAD_ARGUMENT));
    CHECK(FS_PUBLIC(set_target)(s, 0, NULL) == FS_NAMED(BAD_ARGUMENT));
    CHECK(FS_PUBLIC(get_target)(s, FS_NR, NULL) == FS_NAMED(BAD_ARGUMENT));
    CHECK(FS_PUBLIC(sensitivity)(s, fs_start + FS_NU, NULL, NULL) == FS_NAMED(NO_SOLUTION));
    CHECK(FS_PUBLIC(state_derivatives)(s, 0, NULL, NULL) == FS_NAMED(NO_SOLUTION));
    CHECK(FS_PUBLIC(parameter_derivatives)(s, FS_NP, NULL, NULL) == FS_NAMED(BAD_ARGUMENT));
    CHECK(FS_PUBLIC(set_guess)(s, NULL, NULL, NULL, 0) == FS_NAMED(BAD_ARGUMENT));
    CHECK(FS_PUBLIC(plan)(s, NULL, NULL) == 0);
    CHECK(FS_PUBLIC(step)(s, NULL, &result) == FS_NAMED(INVALID_STATE));
    CHECK(FS_PUBLIC(prepare)(s, NULL, &result) == FS_NAMED(INVALID_STATE));
}

/* Every kind of call and setting in random order, on good, distant, huge and NaN states. */
static void test_any_sequence_is_safe(fs_solver *s) {
    static double plan[FS_MAX_NODES * FS_NV];
    const double spreads[] = {0.01, 0.01, 0.01, 0.1, 0.1, 3.0, 1e150, NAN};
    unsigned long long seed = 11;
    int converged = 0;
    const long before = allocations;
    for (int k = 0; k < 100; k++) {
        const double spread = spreads[(int)(4.0 + 4.0 * draw(&seed))];
        FS_PUBLIC(settings) settings = fs_default_settings;
        FS_PUBLIC(result) result;
        double x[FS_ND];
        for (int j = 0; j < FS_ND; j++)
            x[j] = fs_start[FS_NU + j] + spread * fs_scale[FS_NU + j] * draw(&seed);
        settings.solver = FS_ACADOS || draw(&seed) < 0.5 ? 0 : 1 + k % 2;
        settings.hessian = draw(&seed) > 0.8;
        settings.path = draw(&seed) > 0.0;
        settings.horizon_update = draw(&seed) > 0.5;
        settings.max_iterations = draw(&seed) > 0.5 ? 1 + k % 3 : 30 + 70 * (k % 10 == 0);
        settings.delay = draw(&seed) > 0.8 ? 1.5 : 0.0;
        CHECK(FS_PUBLIC(set_settings)(s, &settings) == FS_NAMED(OK));
        if (k % 17 == 16)
            CHECK(FS_PUBLIC(select_tree)(s, k % FS_TREES) == FS_NAMED(OK));
        if (k % 13 == 12)
            CHECK(FS_PUBLIC(select_point)(s, k % FS_POINTS) == FS_NAMED(OK));
        if (FS_NP > 0 && k % 5 == 4) { /* near a declared point, or now and then far from it */
            double values[FS_SOME(FS_NP)];
            for (int j = 0; j < FS_NP; j++)
                values[j] =
                    fs_point_parameters[j] * (1.0 + (k % 25 == 4 ? 1e3 : 0.02) * draw(&seed));
            CHECK(FS_PUBLIC(set_parameters)(s, values, 1) == FS_NAMED(OK));
        }
        if (k % 7 == 6)
            CHECK(FS_PUBLIC(set_guess)(s, k % 2 ? x : NULL, fs_start, NULL, 1) == FS_NAMED(OK));
        if (k % 11 == 10)
            FS_PUBLIC(skip)(s);
        if (draw(&seed) > 0.5)
            FS_PUBLIC(prepare)(s, NULL, NULL);
        const fs_status status =
            (draw(&seed) > 0.3 ? FS_PUBLIC(feedback) : FS_PUBLIC(step))(s, x, &result);
        for (int j = 0; j < FS_NI; j++)
            CHECK(isfinite(result.u[j]) && result.u[j] >= fs_row_lower[j] &&
                  result.u[j] <= fs_row_upper[j]);
        if (status == FS_NAMED(INVALID_STATE))
            CHECK(memcmp(result.u, s->applied[0], sizeof result.u) == 0);
        CHECK((status == FS_NAMED(INVALID_STATE)) == (spread != spread));
        if (status == FS_NAMED(SOLVED)) {
            CHECK(result.residual <= settings.tolerance);
            FS_PUBLIC(sensitivity)(s, x, plan, NULL);
            FS_PUBLIC(state_derivatives)(s, k % FS_NM, plan, NULL);
            FS_PUBLIC(parameter_derivatives)(s, 0, NULL, plan);
        }
        converged += status == FS_NAMED(SOLVED) || status == FS_NAMED(INACCURATE);
        const int nodes = FS_PUBLIC(plan)(s, plan, plan + FS_MAX_NODES * FS_ND);
        CHECK(FS_PUBLIC(plan_times)(s, plan) == nodes);
        CHECK(nodes == 0 || (plan[0] == 0.0 && plan[nodes - 1] >= plan[1] && plan[1] > 0.0));
    }
    CHECK(allocations == before);
    CHECK(converged >= 8);
}

int main(void) {
    const size_t bytes = FS_PUBLIC(memory_bytes)();
    char *memory = malloc(bytes + 1);
    fs_solver *s;
    __sanitizer_install_malloc_and_free_hooks(count_allocation, count_free);
    void *volatile probe = malloc(1);
    free(probe);
    CHECK(allocations == 2);

    CHECK(bytes <= FS_NAMED(MEMORY_BYTES));
    CHECK(FS_PUBLIC(init)(&s, memory, bytes - 1) == FS_NAMED(SMALL_MEMORY) && !s);
    CHECK(FS_PUBLIC(init)(&s, memory + 1, bytes) == FS_NAMED(OK));
    test_wrong_calls_are_refused(s);
    test_derivatives_match_differences(s);
    test_any_sequence_is_safe(s);
    FS_PUBLIC(release)(s);
    free(memory);
    return 0;
}
