/* Closed loops of one random plant, from calm to hostile:  soak SEED FIRST END TEMPER TRACE
 *
 * It runs the episodes from FIRST up to END, each on a new solver and from its own seed, so one can
 * be repeated alone. A TEMPER of -1 mixes them. It prints the faults, then its counts. */
#define _XOPEN_SOURCE 700
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/time.h>

#include "soak.h"

enum { SAMPLES = 100, HANG_SECONDS = 60, MOST_REPORTS = 5, STATUSES = PLANT_INACCURATE + 1 };
enum { CALM, ROUGH, HOSTILE, HARRIED }; /* the last is hostile, and always under max_iterations */

static const limit declared[LIMITS] = DECLARED_LIMITS;

static struct {
    long statuses[STATUSES], checked, hostile, faults;
} counts;

static struct {
    long episode, sample;
    int temper, trace;
    uint64_t random;
    plant_solver *solver;
    told given;
    int knows_load; /* the solver's, which may be an estimate */
    double v[NV];   /* the plant's */
    uint32_t microseconds;
} now;

#define TRACE(...) ((void)(now.trace && printf(__VA_ARGS__)))
#define EXPECT(condition) expect(condition, #condition, 0.0)

static void expect(int holds, const char *what, double amount) {
    if (!holds && (counts.faults++ < MOST_REPORTS || now.trace))
        printf("fault in episode %ld, sample %ld: %s (%g)\n", now.episode, now.sample, what,
               amount);
}

/* The sanitizer calls this before it reports. */
void __asan_on_error(void) {
    expect(0, "a crash", 0.0);
    fflush(stdout);
}

static void give_up(int signal) {
    expect(0, "a hang", signal);
    exit(1);
}

/* ---- Chance ---- */

static double uniform(double lower, double upper) {
    uint64_t z = now.random += 0x9e3779b97f4a7c15u; /* SplitMix64 */
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9u;
    z = (z ^ z >> 27) * 0x94d049bb133111ebu;
    return lower + (upper - lower) * (double)((z ^ z >> 31) >> 11) * 0x1p-53;
}

static int pick(int count) {
    return (int)uniform(0.0, count);
}

static int chance(double calm, double rough, double hostile) {
    return uniform(0.0, 1.0) < (now.temper == CALM ? calm : now.temper == ROUGH ? rough : hostile);
}

/* A value of about this size, or now and then any that the type can hold. */
static plant_real value(double zero, double size) {
    const double largest = SINGLE ? FLT_MAX : DBL_MAX, least = SINGLE ? FLT_MIN : DBL_MIN;
    const double odd[] = {NAN, INFINITY, largest, sqrt(largest), least / 8.0, 0.0};
    const double sign = pick(2) ? 1.0 : -1.0;
    if (!chance(0.0, 0.0, 0.15))
        return (plant_real)(zero + size * uniform(-1.0, 1.0));
    if (pick(3) == 0)
        return (plant_real)(sign * odd[pick(6)]);
    return (plant_real)(zero + sign * size * pow(10.0, uniform(0.0, pick(2) ? 2.0 : 20.0)));
}

static int all_finite(int count, const plant_real *values) {
    while (count > 0 && isfinite(values[count - 1]))
        count--;
    return count == 0;
}

/* Time passes as it is read, so deadlines fall at the same places in every run. */
#if SINGLE_CLOCK
static uint32_t read_clock(void *context) {
    return ++*(uint32_t *)context;
}
#else
static double read_clock(void *context) {
    return 1e-6 * ++*(uint32_t *)context;
}
#endif

/* ---- Calls between samples ---- */

static void change_settings(const plant_settings *defaults) {
    plant_settings s = *defaults;
    s.solver = chance(0.1, 0.5, 0.5) ? pick(3) : PLANT_SOLVER_SQP;
    s.hessian = chance(0.1, 0.2, 0.2);
    s.path = pick(2);
    s.horizon_update = pick(3) == 0;
    s.path_steps = pick(3) ? 1 : 1 + pick(4);
    s.delay = pick(8) ? 0 : (plant_real)(pick(2) ? uniform(0.0, 2.0) : pick(9));
    s.tolerance *= pick(5) ? 1 : (plant_real)pow(10.0, uniform(-1.0, 2.0));
    s.traditional = pick(16) ? 0 : (plant_real)1e-3;
    s.rps = pick(16) ? 0 : (plant_real)0.5;
    s.deadline = pick(10) ? 0 : (plant_real)(1e-6 * pick(100));
    if (now.temper == HARRIED || chance(0.6, 0.7, 0.93))
        s.max_iterations = 1 + pick(now.temper == CALM ? 2 : pick(25) ? 6 : 130);
    if (chance(0.0, 0.0, 0.1))
        s.tolerance = value(0.0, s.tolerance);
    if (s.max_iterations && chance(0.0, 0.0, 0.05))
        s.path_steps = pick(2) ? INT32_MAX : -1;
    if (plant_set_settings(now.solver, &s) == PLANT_OK)
        now.given.settings = s;
    else
        EXPECT(now.temper >= HOSTILE);
    TRACE("solver %d hessian %d tolerance %g delay %g deadline %g iterations %d\n", s.solver,
          s.hessian, s.tolerance, s.delay, s.deadline, s.max_iterations);
}

/* The rows that a shorter delay hands back to the plan are rounded, so they are given again. */
static void give_parameters(void) {
    EXPECT(plant_set_parameters(now.solver, now.given.parameters[0], PLANT_MAX_HORIZON + 1) ==
           PLANT_OK);
    now.knows_load = !SENSED;
}

static void change_parameters(void) {
    plant_real rows[PLANT_MAX_HORIZON + 1][NP];
    const int stages = pick(2) ? 1 : 1 + pick(PLANT_MAX_HORIZON + 1);
    for (int k = 0; k <= PLANT_MAX_HORIZON; k++)
        for (int j = 0; j < NP; j++)
            rows[k][j] = k == 0 || (k < stages && pick(2)) ? value(0.0, j == GOAL ? 0.7 : 0.1)
                                                           : rows[k - 1][j];
    const int valid = all_finite(stages * NP, rows[0]);
    EXPECT((plant_set_parameters(now.solver, rows[0], stages) == PLANT_OK) == valid);
    if (valid)
        memcpy(now.given.parameters, rows, sizeof rows);
    if (pick(3) == 0)
        plant_keep_targets(now.solver);
    now.knows_load = !SENSED;
    TRACE("%d rows of parameters from %g %g\n", stages, rows[0][GOAL], rows[0][LOAD]);
}

static void select_point(void) {
    const int point = pick(2);
    EXPECT(plant_select_point(now.solver, point) == PLANT_OK);
    for (int k = 0; k <= PLANT_MAX_HORIZON; k++) {
        now.given.parameters[k][GOAL] = (plant_real)(0.3 * point);
        now.given.parameters[k][LOAD] = 0;
    }
    now.knows_load = !SENSED;
}

static void change_limit(void) {
    const int k = pick(LIMITS);
    const limit *first = &declared[k];
    plant_real lower = value(first->lower, 0.3 * first->unit);
    plant_real upper = value(first->upper, 0.3 * first->unit);
    lower = chance(0.0, 0.0, 0.1) ? upper : chance(0.0, 0.1, 0.1) ? -INFINITY : lower;
    const int valid = lower <= upper && lower < INFINITY && upper > -INFINITY;
    EXPECT((plant_set_limit(now.solver, (int)first->index, lower, upper) == PLANT_OK) == valid);
    if (valid) {
        now.given.limits[k].lower = lower;
        now.given.limits[k].upper = upper;
    }
    TRACE("limit %d from %g to %g\n", k, lower, upper);
}

static void change_input(void) {
    plant_real u[NU];
    for (int j = 0; j < NU; j++)
        u[j] = value(u_zero[j], 0.7 * u_unit[j]);
    EXPECT((plant_set_previous_input(now.solver, u) == PLANT_OK) == all_finite(NU, u));
    if (all_finite(NU, u))
        memcpy(now.given.previous, u, sizeof u);
    TRACE("previous input %g\n", u[0]);
}

static void guess(void) {
    plant_real x[2][NX], u[2][NU];
    for (int k = 0; k < 2 * NX; k++)
        x[k % 2][k / 2] = value(x_zero[k / 2], x_unit[k / 2]);
    for (int k = 0; k < 2 * NU; k++)
        u[k % 2][k / 2] = value(u_zero[k / 2], u_unit[k / 2]);
    const int with_x = pick(2), with_u = pick(2);
    plant_set_guess(now.solver, with_x ? x[0] : NULL, with_u ? u[0] : NULL, NULL, pick(3));
}

static void change_target(void) {
    plant_target target;
    const int realisation = pick(PLANT_REALISATIONS), j = pick(NX);
    plant_get_target(now.solver, realisation, &target);
    target.x[j] = value(target.x[j], 0.2 * x_unit[j]);
    target.P[j * (PLANT_NODE_STATES + 1)] *= value(1.0, 0.2);
    target.K[j] *= value(1.0, 0.2);
    plant_set_target(now.solver, realisation, &target);
    TRACE("target %g, weight %g\n", target.x[j], target.P[j * (PLANT_NODE_STATES + 1)]);
}

static void read_derivatives(void) {
    static plant_real x[NODES][NX], u[NODES][NU], z[NODES], times[NODES];
    plant_real state[NX], objective;
    for (int j = 0; j < NX; j++)
        state[j] = value(now.v[j], 0.1 * x_unit[j]);
    plant_sensitivity(now.solver, state, x[0], u[0]);
    plant_state_derivatives(now.solver, pick(NX + 1), u[0], &objective);
    plant_parameter_derivatives(now.solver, pick(NP + 1), u[0], &objective);
    EXPECT(plant_plan_times(now.solver, times) == plant_plan_algebraics(now.solver, z));
}

static void reset(void) {
    plant_reset(now.solver);
    for (int j = 0; j < NU; j++)
        now.given.previous[j] = (plant_real)u_zero[j];
    now.knows_load = !SENSED;
}

static void change_horizon(void) {
    plant_set_horizon(now.solver, pick(2) ? 0 : pick(PLANT_MAX_HORIZON + 2));
}

static void change_tree(void) {
    const int tree = pick(TREES + 1);
    EXPECT((plant_select_tree(now.solver, tree) == PLANT_OK) == (tree < TREES));
}

static void skip(void) {
    plant_skip(now.solver);
}

static void change_estimate(void) {
#if SENSED
    plant_real values[PLANT_NE], spread[PLANT_NE];
    for (int j = 0; j < PLANT_NE; j++) {
        const double unit = j < NX ? x_unit[j] : 0.1;
        values[j] = value(j < NX ? now.v[j] : 0.0, 0.1 * unit);
        spread[j] = value(0.1 * unit, 0.1 * unit);
    }
    const int with_values = pick(2), with_spread = pick(2);
    plant_set_estimate(now.solver, with_values ? values : NULL, with_spread ? spread : NULL);
    now.knows_load = 0;
#endif
}

static void call_something(void) {
    static void (*const calls[])(void) = {
        change_parameters, select_point, change_limit,   change_input, guess, change_target,
        read_derivatives,  reset,        change_horizon, change_tree,  skip,  change_estimate};
    const int k = pick(now.temper == CALM ? 2 : (int)(sizeof calls / sizeof calls[0]));
    TRACE("call %d\n", k);
    calls[k]();
}

/* ---- A sample ---- */

static void observe(void) {
#if SENSED
    const double a = (now.v[0] - x_zero[0]) / x_unit[0], b = (now.v[1] - x_zero[1]) / x_unit[1];
    plant_real y[PLANT_NY];
    plant_estimate estimate;
    y[0] = value(a, 0.03);
    y[1] = chance(0.0, 0.1, 0.1) ? NAN : value(b + 0.1 * a * a, 0.03);
    plant_observe(now.solver, chance(0.0, 0.05, 0.05) ? NULL : y, &estimate);
    EXPECT(all_finite(NX, estimate.x) && all_finite(PLANT_NE * PLANT_NE, estimate.covariance));
    EXPECT(fabs(estimate.parameters[0]) <= 1.0 + 1e-6 || now.temper >= HOSTILE);
    for (int k = 0; k <= PLANT_MAX_HORIZON; k++)
        now.given.parameters[k][LOAD] = estimate.parameters[0];
    now.knows_load = 1;
    TRACE("readings %g %g: status %d\n", y[0], y[1], estimate.status);
#endif
}

/* Where a change limit and the bounds cannot both hold, the bounds do. */
static void check_input(const plant_result *result) {
    for (int j = 0; j < NU; j++) {
        const limit *bounds = &now.given.limits[(1 + CHANGES) * j], *change = bounds + CHANGES;
        const plant_real u = result->u[j], previous = now.given.previous[j];
        const plant_real lower = (plant_real)bounds->lower, upper = (plant_real)bounds->upper;
        const plant_real least = previous + (plant_real)change->lower;
        const plant_real most = previous + (plant_real)change->upper;
        expect(isfinite(u) && u >= lower && u <= upper, "an input outside its bounds", u);
        if (CHANGES && result->status != PLANT_INVALID_STATE && least < INFINITY &&
            most > -INFINITY)
            expect((u >= least || u == upper) && (u <= most || u == lower),
                   "an input outside its change limits", u);
    }
}

static void check_result(plant_status status, const plant_result *result) {
    const plant_settings *settings = &now.given.settings;
    TRACE("%s: u %g, horizon %d, %d iterations, residual %g, fallback %d\n",
          plant_status_text(status), result->u[0], result->horizon, result->iterations,
          result->residual, result->fallback);
    EXPECT((int)status == result->status && (int)status < STATUSES);
    check_input(result);
    expect(!settings->max_iterations || result->iterations <= settings->max_iterations,
           "more than max_iterations", result->iterations);
    expect(status != PLANT_SOLVED || result->residual <= settings->tolerance,
           "solved, with a residual above the tolerance", result->residual);
}

static void check_claims(const plant_result *result) {
    const residuals found = check_plan(now.solver, &now.given, result);
    const int solved = result->status == PLANT_SOLVED;
    expect(found.defect <= 1.0, solved ? "solved, off the model" : "feasible, off the model",
           found.defect);
    expect(found.violation <= 1.0, solved ? "solved, beyond a limit" : "feasible, beyond a limit",
           found.violation);
    /* The tests of feature pairs check the first stage of a tree behind a delay. */
    expect(found.slope <= 1.0 || found.spread, "solved, and not stationary", found.slope);
    TRACE("of what is allowed: defect %g, violation %g, slope %g\n", found.defect, found.violation,
          found.slope);
    counts.checked += solved && found.telling;
}

static void check_root(const plant_real *x) {
    static plant_real planned[NODES][NX];
    plant_plan(now.solver, planned[0], NULL);
    for (int j = 0; j < NX; j++)
        expect(fabs(planned[0][j] - x[j]) <=
                   (SINGLE ? 1e-5 : 1e-9) * (fabs(x[j]) + 10.0 * (x_unit[j] + v_scale[j])),
               "solved, for another state", planned[0][j] - x[j]);
}

static void run_sample(void) {
    plant_real state[NX];
    plant_result result;
    const int ahead = chance(0.1, 0.2, 0.3);
    for (int j = 0; j < NX; j++)
        state[j] = value(now.v[j], (now.temper == CALM ? 3e-4 : 1e-2) * x_unit[j]);
    if (ahead) {
        check_result(plant_prepare(now.solver, pick(4) ? NULL : state, &result), &result);
        if (chance(0.0, 0.1, 0.3))
            call_something();
    }
    if (!chance(0.0, 0.05, 0.1))
        observe();
    const plant_real *x = SENSED && !chance(0.0, 0.1, 0.3) ? NULL : state;
    const int follows = ahead != chance(0.0, 0.05, 0.1);
    TRACE("sample %ld, %s from %.9g %.9g\n", now.sample, follows ? "feedback" : "step", state[0],
          state[1]);
    const plant_status status = (follows ? plant_feedback : plant_step)(now.solver, x, &result);
    check_result(status, &result);
    EXPECT((status == PLANT_INVALID_STATE) == (x && !all_finite(NX, x)));
    if ((status == PLANT_SOLVED || status == PLANT_STOPPED_FEASIBLE) && now.knows_load)
        check_claims(&result);
    if (status == PLANT_SOLVED && x && now.given.settings.delay == 0)
        check_root(x);
    if (status != PLANT_INVALID_STATE)
        memcpy(now.given.previous, result.u, sizeof result.u);
    counts.statuses[status]++;
    counts.hostile += now.temper >= HOSTILE;
}

/* ---- The plant ---- */

static void place_plant(double spread) {
    for (int j = 0; j < NX; j++)
        now.v[j] = x_zero[j] + spread * x_unit[j] * uniform(-1.0, 1.0);
}

static void move_plant(void) {
    const double gain = gains[pick((int)(sizeof gains / sizeof gains[0]))];
    const double data[DATA] = {0.0, SENSED ? 0.05 : now.given.parameters[0][LOAD], gain, 1.0};
    sloped next[EDGE_VALUES];
    int lost = 0;
    for (int j = 0; j < NU; j++) {
        now.v[NX + j] = now.v[NS + j];
        now.v[NS + j] = now.given.previous[j];
    }
    evaluate_edge(now.v, data, next);
    for (int j = 0; j < NX; j++) {
        now.v[j] = next[j].value;
        lost |= !(fabs(now.v[j] - x_zero[j]) < 2.0 * x_unit[j]);
    }
    if (lost || chance(0.005, 0.05, 0.1))
        place_plant(lost || now.temper == CALM ? 0.5 : now.temper == ROUGH ? 1.2 : 4.0);
}

/* A limit that a float cannot hold is kept by the nearest one inside it. */
static double rounded_inward(double bound, float inside) {
    const float nearest = (float)bound;
    return !SINGLE                            ? bound
           : (nearest - bound) * inside < 0.0 ? nextafterf(nearest, inside)
                                              : nearest;
}

static void run_episode(void) {
    const size_t bytes = plant_memory_bytes(), skew = (size_t)pick(64);
    char *memory = memset(malloc(skew + bytes), pick(256), skew + bytes);
    plant_settings defaults;
    EXPECT(plant_init(&now.solver, memory + skew, bytes) == PLANT_OK);
    now.microseconds = SINGLE ? UINT32_MAX - (uint32_t)pick(1000) : 0;
    plant_set_clock(now.solver, read_clock, &now.microseconds);
    plant_get_settings(now.solver, &defaults);
    memset(&now.given, 0, sizeof now.given);
    memcpy(now.given.limits, declared, sizeof declared);
    for (limit *l = now.given.limits; l < now.given.limits + LIMITS; l++) {
        l->lower = rounded_inward(l->lower, INFINITY);
        l->upper = rounded_inward(l->upper, -INFINITY);
    }
    now.given.settings = defaults;
    for (int j = 0; j < NU; j++)
        now.v[NS + j] = now.given.previous[j] = (plant_real)u_zero[j];
    now.knows_load = !SENSED;
    place_plant(0.5);
    for (now.sample = 0; now.sample < SAMPLES; now.sample++) {
        if (now.sample == 0 ? chance(0.4, 1.0, 1.0) : chance(0.0, 0.03, 0.2)) {
            change_settings(&defaults);
            if (now.sample > 0)
                give_parameters();
        }
        while (chance(0.005, 0.15, 0.4))
            call_something();
        if (BATCH && now.sample % 6 == 5)
            reset();
        run_sample();
        move_plant();
    }
    plant_release(now.solver);
    free(memory);
}

int main(int count, char **arguments) {
    const struct itimerval patience = {{0, 0}, {HANG_SECONDS, 0}};
    if (count != 6)
        return 2;
    signal(SIGVTALRM, give_up);
    now.trace = atoi(arguments[5]);
    for (now.episode = atol(arguments[2]); now.episode < atol(arguments[3]); now.episode++) {
        now.random = strtoull(arguments[1], NULL, 10) + (uint64_t)now.episode * 0x2545f4914f6cdd1du;
        const int turn = (int)(now.episode % 33), given = atoi(arguments[4]);
        now.temper = given >= 0 ? given : turn == 0 ? HOSTILE : turn <= 3 ? ROUGH : CALM;
        setitimer(ITIMER_VIRTUAL, &patience, NULL);
        run_episode();
    }
    printf("{\"faults\": %ld, \"checked\": %ld, \"hostile\": %ld", counts.faults, counts.checked,
           counts.hostile);
    for (int status = 0; status < STATUSES; status++)
        printf(", \"%s\": %ld", plant_status_text((plant_status)status), counts.statuses[status]);
    printf("}\n");
    return 0;
}
