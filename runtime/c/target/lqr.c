/* The terminal law, by policy iteration from the last gain (Hewer 1971). A gain that no longer
 * stabilises has a finite cost under a strong enough discount, which is then lifted step by step.
 */
#include "target.h"

#define FS_DOUBLINGS 26 /* sum as many samples as a spectral radius of 1 - 1e-6 needs */
#define FS_DIED_AWAY                                                                               \
    FS_EITHER(1e-8, 1e-4) /* of the closed loop's power; the sum then errs by its square */
#define FS_BLOWN_UP FS_EITHER(1e30, 1e12)
#define FS_IMPROVEMENTS 200
#define FS_GAIN_TOLERANCE                                                                          \
    FS_EITHER(1e-7, 1e-4) /* on the last change, relative; it leaves an error near its square */
#define FS_GAIN_ROUNDING FS_EITHER(1e-4, 1e-2)

FS_INTERNAL FS_COMPACT void fs_close_loop(fs_targeting *t, fs_linear *linear) {
    fs_real(*law)[FS_NV] = t->scratch[0]; /* (du, dx) from dx */
    memset(law, 0, sizeof(fs_matrix));
    for (int i = 0; i < FS_NU; i++)
        fs_add(FS_SEEN, -1.0, t->K[i], law[i]);
    for (int i = 0; i < FS_SEEN; i++)
        law[FS_NU + i][i] = 1.0;
    fs_product(FS_SEEN, FS_LAW, linear->J, 0, law, t->closed);
    fs_product(FS_LAW, FS_LAW, linear->weights, 0, law, t->scratch[1]);
    fs_product(FS_SEEN, FS_LAW, law, 1, t->scratch[1], t->W);
}

/* Each pass doubles the number of samples in the sum. */
FS_INTERNAL FS_COMPACT int fs_loop_cost(fs_targeting *t, fs_linear *linear, fs_real discount,
                                        fs_matrix P) {
    fs_real(*power)[FS_NV] = t->scratch[0], (*a)[FS_NV] = t->scratch[1],
    (*b)[FS_NV] = t->scratch[2];
    const int size = FS_SEEN * FS_NV;
    fs_close_loop(t, linear);
    memcpy(P, t->W, sizeof(fs_matrix));
    memset(power, 0, sizeof(fs_matrix));
    fs_add(size, sqrt(discount), (fs_real *)t->closed, (fs_real *)power);
    for (int k = 0; k < FS_DOUBLINGS; k++) {
        const fs_real left = fs_norm(size, (fs_real *)power);
        if (left <= FS_DIED_AWAY || !(left < FS_BLOWN_UP))
            return left <= FS_DIED_AWAY && fs_all_finite(size, (fs_real *)P);
        fs_product(FS_SEEN, FS_SEEN, P, 0, power, a);
        fs_product(FS_SEEN, FS_SEEN, power, 1, a, b);
        fs_add(size, 1.0, (fs_real *)b, (fs_real *)P);
        fs_product(FS_SEEN, FS_SEEN, power, 0, power, a);
        memcpy(power, a, size * sizeof(fs_real));
    }
    return 0;
}

/* Makes K the best gain against the cost P. Returns its relative change, or NaN. */
static FS_COMPACT fs_real fs_improve_gain(fs_targeting *t, fs_linear *linear, fs_real discount,
                                          fs_matrix P) {
    fs_real(*M)[FS_NV] = t->scratch[1], column[FS_NU], change = 0.0, size = FS_TINY;
    fs_product(FS_SEEN, FS_SEEN, P, 0, linear->J, t->scratch[0]);
    fs_product(FS_NU, FS_SEEN, linear->J, 1, t->scratch[0], M);
    for (int i = 0; i < FS_NU; i++)
        for (int j = 0; j < FS_LAW; j++)
            M[i][j] = linear->held[i] || (j < FS_NU && linear->held[j])
                          ? i == j
                          : linear->weights[i][j] + discount * M[i][j];
    if (!fs_cholesky(FS_NU, M))
        return NAN;
    for (int j = 0; j < FS_SEEN; j++) {
        for (int i = 0; i < FS_NU; i++)
            column[i] = M[i][FS_NU + j];
        fs_cholesky_solve(FS_NU, M, column);
        for (int i = 0; i < FS_NU; i++) {
            change = fs_max(change, fabs(column[i] - t->K[i][j]));
            size = fs_max(size, fabs(t->K[i][j] = column[i]));
        }
    }
    return change / size;
}

static FS_COMPACT int fs_iterate_gain(fs_targeting *t, fs_linear *linear, fs_matrix P) {
    fs_real stable = 0.0, discount = FS_DISCOUNT, last = INFINITY;
    for (int k = 0; k < FS_IMPROVEMENTS; k++) {
        if (!fs_loop_cost(t, linear, discount, P)) {
            if (discount - stable < 1e-6 * stable)
                return 0;
            discount = (stable + discount) / 2.0;
            continue;
        }
        const fs_real change = fs_improve_gain(t, linear, discount, P);
        if (isnan(change))
            return 0;
        if (discount == FS_DISCOUNT &&
            change <= (change < last ? FS_GAIN_TOLERANCE : FS_GAIN_ROUNDING))
            return 1;
        last = change;
        /* The next try reaches twice as far. */
        const fs_real further = fs_min(discount + 2.0 * (discount - stable), FS_DISCOUNT);
        stable = discount < FS_DISCOUNT ? discount : stable;
        discount = further;
    }
    return 0;
}

/* Inputs that press on a bound stay there, if the others can do without them. */
FS_INTERNAL FS_COMPACT int fs_optimal_gain(fs_targeting *t, fs_linear *linear, fs_matrix P) {
    int holds = 0;
    for (int i = 0; i < FS_NU; i++)
        holds |= linear->held[i];
    if (fs_iterate_gain(t, linear, P))
        return 1;
    memset(linear->held, 0, sizeof linear->held);
    memset(t->K, 0, sizeof t->K);
    return holds && fs_iterate_gain(t, linear, P);
}

#if FS_COMMON
/* The cheapest of the realisations' gains and their mean that stabilises all. */
FS_INTERNAL FS_COMPACT int fs_common_gain(fs_targeting *t, fs_matrix P) {
    fs_real least = INFINITY;
    int best = 0;
    memset(t->gains[FS_NR], 0, sizeof t->K);
    for (int r = 0; r < FS_NR; r++) {
        if (!fs_optimal_gain(t, &t->linear[r], P))
            return 0;
        memcpy(t->gains[r], t->K, sizeof t->K);
        fs_add(FS_NU * FS_NV, fs_probabilities[r], (fs_real *)t->K, (fs_real *)t->gains[FS_NR]);
    }
    for (int k = 0; k <= FS_NR; k++) {
        fs_real expected = 0.0;
        memcpy(t->K, t->gains[k], sizeof t->K);
        for (int r = 0; r < FS_NR && expected < least; r++) {
            if (!fs_loop_cost(t, &t->linear[r], FS_DISCOUNT, P))
                expected = INFINITY;
            for (int i = 0; i < FS_SEEN; i++)
                expected += fs_probabilities[r] * P[i][i];
        }
        best = expected < least ? k : best;
        least = fs_min(expected, least);
    }
    memcpy(t->K, t->gains[best], sizeof t->K);
    return isfinite(least);
}
#endif
