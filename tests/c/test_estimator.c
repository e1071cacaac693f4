/* What must hold for any generated estimator, through the public functions alone. */
#include <math.h>
#include <string.h>

#include "sizes.h"

#include "check.h"

enum { NE = FS_NAMED(NE), NY = FS_NAMED(NY) };

static void check_estimate(const FS_PUBLIC(estimate) * estimate) {
    const double *P = estimate->covariance;
    for (int j = 0; j < FS_NAMED(NX); j++)
        CHECK(isfinite(estimate->x[j]));
    for (int j = 0; j < NE; j++)
        for (int k = 0; k < NE; k++)
            CHECK(isfinite(P[j * NE + k]) && P[j * NE + k] == P[k * NE + j] &&
                  fabs(P[j * NE + k]) <= 1.000001 * sqrt(P[j * NE + j]) * sqrt(P[k * NE + k]));
}

/* Every kind of call in random order, on good, missing, wrong and absurd readings. */
static void test_any_sequence_is_safe(FS_PUBLIC(solver) * s) {
    const double errors[] = {0.0, 0.0, 0.0, 0.01, 0.01, NAN, 0.5, -30.0, 1e200, INFINITY};
    unsigned long long seed = 3;
    FS_PUBLIC(estimate) estimate;
    FS_PUBLIC(settings) settings;
    FS_PUBLIC(result) result;
    int counts[4] = {0};
    FS_PUBLIC(get_settings)(s, &settings);
    settings.max_iterations = 3;
    for (int k = 0; k < 300; k++) {
        double y[NY], values[NE];
        for (int i = 0; i < NY; i++)
            y[i] = 1.0 + errors[(int)(5.0 + 5.0 * draw(&seed))];
        settings.delay = draw(&seed) > 0.7 ? 4.0 + 4.0 * draw(&seed) : 0.0;
        CHECK(FS_PUBLIC(set_settings)(s, &settings) == FS_NAMED(OK));
        if (k % 40 == 39)
            FS_PUBLIC(reset)(s);
        if (k % 23 == 22) {
            for (int j = 0; j < NE; j++)
                values[j] = j % 2 ? NAN : 3.0 * draw(&seed);
            CHECK(FS_PUBLIC(set_estimate)(s, values, NULL) == FS_NAMED(OK));
            values[0] = -INFINITY;
            CHECK(FS_PUBLIC(set_estimate)(s, NULL, values) == FS_NAMED(BAD_ARGUMENT));
        }
        if (draw(&seed) > 0.8)
            FS_PUBLIC(prepare)(s, NULL, NULL);
        if (k % 9 == 8)
            FS_PUBLIC(observe)(s, y, NULL);
        counts[FS_PUBLIC(observe)(s, k % 7 == 6 ? NULL : y, &estimate)]++;
        check_estimate(&estimate);
        if (draw(&seed) > 0.5) {
            const int status = (k % 2 ? FS_PUBLIC(step) : FS_PUBLIC(feedback))(s, NULL, &result);
            CHECK(status != FS_NAMED(INVALID_STATE) && isfinite(result.u[0]));
        } else if (draw(&seed) > 0.0) {
            FS_PUBLIC(skip)(s);
        }
    }
    CHECK(counts[FS_NAMED(ESTIMATED)] > 30 && counts[FS_NAMED(PREDICTED)] > 10 &&
          counts[FS_NAMED(REJECTED)] > 10);
}

int main(void) {
    const size_t bytes = FS_PUBLIC(memory_bytes)();
    char *memory = malloc(bytes + 1);
    FS_PUBLIC(solver) * s;
    CHECK(bytes <= FS_NAMED(MEMORY_BYTES));
    CHECK(FS_PUBLIC(init)(&s, memory + 1, bytes) == FS_NAMED(OK));
    test_any_sequence_is_safe(s);
    FS_PUBLIC(release)(s);
    free(memory);
    return 0;
}
