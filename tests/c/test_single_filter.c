/* The filter's algebra in single precision, on a problem that is hard for it:
 * sensors that are nearly alike, and far more exact than the first guess. */
#include <math.h>
#include <string.h>

#include "check.h"

enum { SINGLE_NU = 1, SINGLE_NP = 0 };
#define FS_NAMED(name) SINGLE_##name
#define FS_ND 3
#define FS_SENSORS 2
#define FS_NU 0
#define FS_NA 0
#define FS_LANES 1
#define FS_SINGLE 1
#include "estimate/belief.c"

int main(void) {
    static fs_sample sample = {.C = {{1e3f, 1e3f, 0.0f}, {1e3f, 1.001e3f, 0.0f}},
                               .A = {{1.0f, 0.1f, 0.0f}, {0.0f, 1.0f, 0.1f}, {0.0f, 0.0f, 1.0f}}};
    static const float noise[FS_ND] = {0.0f, 0.0f, 1e-4f};
    fs_belief wide = {.S = {{1e6f}, {0.0f, 1e6f}, {0.0f, 0.0f, 1e6f}}};
    fs_belief narrow = {.S = {{1.0f}, {0.0f, 1.0f}, {0.0f, 0.0f, 1.0f}}};
    fs_wide room;
    for (int k = 0; k < 10000; k++)
        for (int which = 0; which < 2; which++) {
            fs_belief *belief = which ? &wide : &narrow;
            fs_propagate(belief, &sample, noise, room);
            fs_weigh_in(belief, &sample);
            for (int j = 0; j < FS_ND; j++) /* S is regular, so S S' is positive */
                CHECK(isnormal(belief->S[j][j]));
            /* What has just been measured is known at least as well as the sensor tells. */
            CHECK(k < 3 || fs_expected_miss(belief, sample.C[0]) <= 1.4143f);
        }
    for (int j = 0; j < FS_ND; j++)
        CHECK(fabsf(fs_deviation(&wide, j) / fs_deviation(&narrow, j) - 1.0f) < 1e-3f);
    return 0;
}
