/* The Kalman filter in square-root form. The factor is only ever rotated and reflected. */
#include "belief.h"

FS_INTERNAL fs_real fs_deviation(const fs_belief *belief, int j) {
    return sqrt(fs_dot(FS_ND, belief->S[j], belief->S[j]));
}

/* Element k of slopes'S. */
FS_INLINE fs_real fs_along(const fs_belief *belief, const fs_real *slopes, int k) {
    fs_real sum = 0.0;
    for (int j = k; j < FS_ND; j++)
        sum += slopes[j] * belief->S[j][k];
    return sum;
}

FS_INTERNAL fs_real fs_expected_miss(const fs_belief *belief, const fs_real *slopes) {
    fs_real variance = 1.0;
    for (int k = 0; k < FS_ND; k++) {
        const fs_real along = fs_along(belief, slopes, k);
        variance += along * along;
    }
    return sqrt(variance);
}

/* Makes S the factor of F F' + diag(noise)^2, where F is the left half of `wide`. Householder's
 * reflection for row j acts on the FS_ND + 1 columns from j on; the later ones are still zero. */
static void fs_triangulate(fs_belief *belief, const fs_real *noise, fs_wide wide) {
    for (int j = 0; j < FS_ND; j++)
        for (int k = 0; k < FS_ND; k++)
            wide[j][FS_ND + k] = j == k ? noise[j] : 0.0;
    for (int j = 0; j < FS_ND; j++) {
        fs_real *normal = &wide[j][j];
        const fs_real length = copysign(sqrt(fs_dot(FS_ND + 1, normal, normal)), normal[0]);
        normal[0] += length;
        for (int i = j + 1; length != 0.0 && i < FS_ND; i++) {
            const fs_real share = fs_dot(FS_ND + 1, normal, &wide[i][j]) / length / normal[0];
            fs_add(FS_ND + 1, -share, normal, &wide[i][j]);
        }
        for (int k = 0; k < FS_ND; k++)
            belief->S[j][k] = k < j ? wide[j][k] : k == j ? -length : 0.0;
    }
}

FS_INTERNAL void fs_blur(fs_belief *belief, const fs_real *noise, fs_wide wide) {
    for (int j = 0; j < FS_ND; j++)
        memcpy(wide[j], belief->S[j], sizeof belief->S[j]);
    fs_triangulate(belief, noise, wide);
}

/* One sensor, after Carlson (1973): rotations from the last column on keep S triangular. */
static void fs_weigh_one(fs_belief *belief, const fs_real *slopes, fs_real miss) {
    fs_real gain[FS_ND] = {0.0}, spread = 1.0;
    for (int k = FS_ND - 1; k >= 0; k--) {
        const fs_real along = fs_along(belief, slopes, k);
        if (along == 0.0)
            continue;
        const fs_real wider = sqrt(spread * spread + along * along);
        const fs_real cosine = spread / wider, sine = along / wider;
        for (int j = k; j < FS_ND; j++) {
            const fs_real before = gain[j];
            gain[j] = cosine * before + sine * belief->S[j][k];
            belief->S[j][k] = cosine * belief->S[j][k] - sine * before;
        }
        spread = wider;
    }
    fs_add(FS_ND, miss / spread, gain, belief->x);
}

/* The change in a function with these slopes, from the sample's x to the belief's. */
FS_INLINE fs_real fs_change(const fs_belief *belief, const fs_sample *sample,
                            const fs_real *slopes) {
    fs_real sum = 0.0;
    for (int j = 0; j < FS_ND; j++)
        sum += slopes[j] * (belief->x[j] - sample->x[j]);
    return sum;
}

FS_INTERNAL void fs_weigh_in(fs_belief *belief, const fs_sample *sample) {
    for (int i = 0; i < FS_SENSORS; i++)
        if (!isnan(sample->y[i]))
            fs_weigh_one(belief, sample->C[i],
                         sample->y[i] - sample->reading[i] -
                             fs_change(belief, sample, sample->C[i]));
}

FS_INTERNAL void fs_propagate(fs_belief *belief, const fs_sample *sample, const fs_real *noise,
                              fs_wide wide) {
    fs_real next[FS_ND];
    for (int j = 0; j < FS_ND; j++) {
        next[j] = sample->next[j] + fs_change(belief, sample, sample->A[j]);
        memset(wide[j], 0, sizeof belief->S[j]);
        for (int m = 0; m < FS_ND; m++)
            fs_add(FS_ND, sample->A[j][m], belief->S[m], wide[j]);
    }
    memcpy(belief->x, next, sizeof next);
    fs_triangulate(belief, noise, wide);
}
