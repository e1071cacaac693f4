/* The terminal region, as in gen/offline/region.py: a level set of P, or the papers' ball. */
#include "target.h"

#define FS_ON_LIMIT (FS_WIDENS_REGION ? FS_LEAST_NOISE : FS_EITHER(1e-7, 1e-5))
#define FS_REGION_SAMPLES 256
#define FS_DESCENT                                                                                 \
    0.2 /* of the linear model's decrease; twice the offline share, for fewer samples */
#define FS_REGION_HALVINGS 50
#define FS_ROOM_USED 0.99
#define FS_MORE_ROOM 4.0 /* a region that could grow by this factor is sampled again */
#define FS_RUNGS 8
#define FS_ERROR_MARGIN 1.1 /* on M, for fewer samples */

/* The distance from the target to a limit. One that it lies on is infinitely far. */
static FS_COMPACT fs_real fs_limit_gap(const fs_workspace *w, const fs_targeting *t, int row) {
    const fs_real value = t->value[FS_STAGE_LIMITS + row];
    const fs_real gap = fs_min(value - w->ocp->lower[row], w->ocp->upper[row] - value);
    return !fs_steady_binds[row] || fabs(gap) <= FS_ON_LIMIT ? INFINITY : fs_max(gap, 0.0);
}

/* The largest level of dx' inverse(spread) dx within the linearised limits and the states' scales.
 */
static FS_COMPACT fs_real fs_room(const fs_workspace *w, fs_targeting *t) {
    fs_real room = INFINITY;
    for (int i = 0; i < FS_SEEN; i++)
        room = fs_min(room, 1.0 / t->spread[i][i]);
    for (int row = 0; row < FS_LIMITS; row++) {
        const fs_real gap = fs_limit_gap(w, t, row);
        fs_real slope[FS_NV] = {0.0}, under_law[FS_SEEN];
        fs_add_slopes(t, FS_STAGE_LIMITS + row, 1.0, slope);
        for (int i = 0; i < FS_SEEN; i++)
            under_law[i] = slope[FS_NU + fs_seen[i]];
        for (int j = 0; j < FS_NU; j++)
            fs_add(FS_SEEN, -slope[j], t->K[j], under_law);
        const fs_real reach = fs_quadratic(FS_SEEN, t->spread, under_law);
        room = reach > 0.0 ? fs_min(room, gap * gap / reach) : room;
    }
    return room;
}

#if FS_SIZES_REGION
/* A bell-shaped number. fs_scatter_next's would put the directions on a few planes. */
static FS_COMPACT fs_real fs_next_bell(unsigned *pattern) {
    unsigned mixed = *pattern = (*pattern + 0x9e3779b9u) & 0xffffffffu;
    for (int k = 0; k < 2; k++)
        mixed = ((mixed ^ mixed >> 16) * 0x45d9f3bu) & 0xffffffffu;
    return (fs_real)((mixed >> 22) + (mixed >> 12 & 1023u) + (mixed >> 2 & 1023u)) - 1534.5;
}

/* One sample under the law, from points at this distance times the lower triangle of `axes`. Leaves
 * them in the integrator. */
static FS_COMPACT void fs_sample_loop(fs_workspace *w, fs_targeting *t, const fs_target *target,
                                      fs_matrix axes, fs_real distance, unsigned *pattern) {
    fs_integrator *in = &w->model.integrator;
    for (int l = 0; l < FS_LANES; l++) {
        fs_real direction[FS_SEEN], dx[FS_SEEN];
        for (int i = 0; i < FS_SEEN; i++)
            direction[i] = fs_next_bell(pattern);
        const fs_real length = distance / sqrt(fs_inner(FS_SEEN, direction, direction));
        for (int i = 0; i < FS_SEEN; i++) {
            const int j = fs_law_variable(FS_NU + i);
            dx[i] = length * fs_inner(i + 1, axes[i], direction);
            FS_LANE(in->v[j], l) = target->v[j] + dx[i];
        }
        for (int j = 0; j < FS_NU; j++)
            FS_LANE(in->v[j], l) = target->v[j] - fs_inner(FS_SEEN, t->K[j], dx);
    }
    fs_integrate(in, 1.0, FS_VALUE);
}

/* A lane's state before the sample, from the target, and after it, from `centre`. */
static FS_COMPACT void fs_read_sample(const fs_integrator *in, int lane, const fs_target *target,
                                      const fs_real *centre, fs_real *before, fs_real *after) {
    fs_real next[FS_NX];
    fs_read_next(in, lane, next);
    for (int i = 0; i < FS_SEEN; i++) {
        const int j = fs_law_variable(FS_NU + i);
        before[i] = FS_LANE(in->v[j], lane) - target->v[j];
        after[i] = next[fs_seen[i]] - centre[fs_seen[i]];
    }
}

/* Factorises `spread` into the last scratch matrix, and finds where the target itself goes. */
static FS_COMPACT int fs_begin_sampling(fs_workspace *w, fs_targeting *t, const fs_target *target,
                                        fs_real *centre) {
    unsigned pattern = 1;
    memcpy(t->scratch[2], t->spread, sizeof t->spread);
    if (!fs_cholesky(FS_SEEN, t->scratch[2]))
        return 0;
    fs_sample_loop(w, t, target, t->scratch[2], 0.0, &pattern);
    fs_read_next(&w->model.integrator, 0, centre);
    return 1;
}
#endif

#if FS_SIZES_REGION && !FS_BALL
/* The bounds are linear, so the room has settled them. */
static FS_COMPACT int fs_samples_keep_limits(fs_workspace *w, const fs_targeting *t) {
    fs_model_work *work = &w->model;
    memset(work->mu, 0, sizeof work->mu);
    fs_model_rows(work->integrator.v, work->integrator.theta, work->mu, work->value, work->slope,
                  work->curvature);
    for (int row = FS_NB; row < FS_LIMITS; row++)
        for (int l = 0; l < FS_LANES && isfinite(fs_limit_gap(w, t, row)); l++) {
            const fs_real value = FS_LANE(work->value[row - FS_NB], l);
            if (!(value >= w->ocp->lower[row] && value <= w->ocp->upper[row]))
                return 0;
        }
    return 1;
}

static FS_COMPACT int fs_level_holds(fs_workspace *w, fs_targeting *t, int r, const fs_real *centre,
                                     fs_real level) {
    static const fs_real depths[] = {1.0, 1.0, 0.7, 0.4};
    fs_real(*P)[FS_NV] = t->next_design[r].P, dx[FS_SEEN], after[FS_SEEN];
    unsigned pattern = 1;
    for (int k = 0; k < FS_REGION_SAMPLES; k += FS_LANES) {
        const fs_real depth = depths[k / FS_MOST_LANES % 4];
        fs_sample_loop(w, t, &t->next[r], t->scratch[2], depth * sqrt(level), &pattern);
        for (int l = 0; l < FS_LANES; l++) {
            fs_read_sample(&w->model.integrator, l, &t->next[r], centre, dx, after);
            const fs_real fall =
                fs_quadratic(FS_SEEN, P, dx) - FS_DISCOUNT * fs_quadratic(FS_SEEN, P, after);
            if (!(fall >= FS_DESCENT * fs_quadratic(FS_SEEN, t->W, dx)))
                return 0;
        }
        if (FS_NG > 0 && !fs_samples_keep_limits(w, t))
            return 0;
    }
    return 1;
}

/* The largest level, to a factor of two, at which no sample finds a fault; or 0. */
static FS_COMPACT fs_real fs_sample_size(fs_workspace *w, fs_targeting *t, int r, fs_real room) {
    fs_real centre[FS_NX], level = FS_ROOM_USED * room;
    if (!fs_begin_sampling(w, t, &t->next[r], centre))
        return 0.0;
    for (int k = 0; k < FS_REGION_HALVINGS && level > 0.0; k++, level /= 2.0)
        if (fs_level_holds(w, t, r, centre, level))
            return level;
    return 0.0;
}
#elif FS_SIZES_REGION
/* The largest error of the linear model after a sample from this distance, in the user's units. */
static FS_COMPACT fs_real fs_worst_error(fs_workspace *w, fs_targeting *t, int r,
                                         const fs_real *centre, fs_real distance) {
    fs_real dx[FS_SEEN], error[FS_SEEN], worst = 0.0;
    unsigned pattern = 1;
    for (int k = 0; k < FS_REGION_SAMPLES; k += FS_LANES) {
        fs_sample_loop(w, t, &t->next[r], t->scratch[2], distance, &pattern);
        for (int l = 0; l < FS_LANES; l++) {
            fs_read_sample(&w->model.integrator, l, &t->next[r], centre, dx, error);
            for (int i = 0; i < FS_SEEN; i++)
                error[i] = (error[i] - fs_inner(FS_SEEN, t->closed[i], dx)) / sqrt(t->spread[i][i]);
            worst = fs_max(worst, fs_inner(FS_SEEN, error, error));
        }
    }
    return sqrt(worst);
}

/* The least M of |error| <= M |dx|^q over the range of the fit. It fits q too, if that is 0. */
static FS_COMPACT fs_real fs_fit_error(fs_workspace *w, fs_targeting *t, int r, fs_real *q) {
    fs_real centre[FS_NX], distance[FS_RUNGS], worst[FS_RUNGS], M = 0.0, size = 0.0;
    int real = 0; /* the rungs at which the error is more than rounding */
    if (!fs_begin_sampling(w, t, &t->next[r], centre))
        return NAN;
    for (int j = FS_NU; j < FS_NV; j++)
        size = fs_max(size, fabs(fs_offset[j] + fs_scale[j] * t->next[r].v[j]));
    for (int k = 0; k < FS_RUNGS; k++) {
        distance[real] = FS_FIT_LOW * pow(FS_FIT_HIGH / FS_FIT_LOW, k / (FS_RUNGS - 1.0));
        worst[real] = fs_worst_error(w, t, r, centre, distance[real]);
        real += worst[real] > FS_EITHER(1e-13, 1e-6) * (size + distance[real]);
    }
    if (*q == 0.0) {
        *q = real < 2 ? 2.0
                      : log(worst[real - 1] / worst[0]) / log(distance[real - 1] / distance[0]);
        *q = fabs(*q - round(*q)) < 0.1 ? round(*q) : *q;
    }
    for (int k = 0; real >= 2 && k < real; k++)
        M = fs_max(M, FS_ERROR_MARGIN * worst[k] / pow(distance[k], *q));
    return M;
}

/* An extreme eigenvalue of a weight in the user's units. */
static FS_COMPACT fs_real fs_own_eigenvalue(fs_targeting *t, fs_matrix weight, fs_real sign) {
    for (int i = 0; i < FS_SEEN; i++)
        for (int j = 0; j < FS_SEEN; j++)
            t->scratch[0][i][j] = weight[i][j] * sqrt(t->spread[i][i] * t->spread[j][j]);
    return FS_COST_SCALE * fs_extreme_eigenvalue(FS_SEEN, t->scratch[0], t->scratch[1], sign);
}

/* The largest singular value in those units, of a map, or of a weight without its cost scale. */
static FS_COMPACT fs_real fs_own_norm(fs_targeting *t, fs_matrix M, int is_weight) {
    for (int i = 0; i < FS_SEEN; i++)
        for (int j = 0; j < FS_SEEN; j++)
            t->scratch[1][i][j] = M[i][j] * sqrt(is_weight ? t->spread[j][j] * t->spread[i][i]
                                                           : t->spread[j][j] / t->spread[i][i]);
    fs_product(FS_SEEN, FS_SEEN, t->scratch[1], 1, t->scratch[1], t->scratch[0]);
    return sqrt(fs_extreme_eigenvalue(FS_SEEN, t->scratch[0], t->scratch[1], 1.0));
}

/* The squared radius; docs/methods.md has the formulas. */
static FS_COMPACT fs_real fs_sample_size(fs_workspace *w, fs_targeting *t, int r, fs_real room) {
    fs_real q = fs_error_power[r], M = fs_error_factor[r]; /* 0 unless given */
    if (q == 0.0 || M == 0.0) {
        const fs_real fitted = fs_fit_error(w, t, r, &q);
        M = M > 0.0 ? M : fitted;
    }
    if (M == 0.0 || q <= 1.0)
        return room;
    fs_real(*P)[FS_NV] = t->next_design[r].P;
    const fs_real sigma = fs_own_norm(t, t->closed, 0);
    const fs_real a = sigma < 1.0 ? fs_own_eigenvalue(t, t->W, 1.0) / (1.0 - sigma * sigma)
                                  : fs_own_eigenvalue(t, P, 1.0);
    fs_real b = sigma * a;
    if (FS_NUNCERTAIN > 0 && sigma >= 1.0) {
        fs_product(FS_SEEN, FS_SEEN, P, 0, t->closed, t->scratch[2]);
        b = FS_COST_SCALE * fs_own_norm(t, t->scratch[2], 1);
    }
    const fs_real least = fs_max(fs_own_eigenvalue(t, t->W, -1.0), 0.0);
    const fs_real root = (sqrt(b * b + a * least) - b) / (a * M);
    return root == 0.0 ? room : pow(root, 2.0 / (q - 1.0));
}
#endif

/* The level of the region, or 0. Between samplings, it shrinks as a limit comes nearer. */
static FS_COMPACT fs_real fs_region_level(fs_workspace *w, fs_targeting *t, int r,
                                          fs_linear *linear) {
#if FS_SIZES_REGION
    fs_design *design = &t->next_design[r];
    const fs_real room = fs_room(w, t);
    if (!design->sized || (FS_NEEDS_REGION && room > FS_MORE_ROOM * design->room)) {
        fs_close_loop(t, linear);
        design->size = fs_sample_size(w, t, r, room);
        design->room = room;
        design->at_size = t->imprint[FS_COMMON ? r : 0];
        design->sized = 1;
    }
    return design->size * (room < design->room ? room / design->room : 1.0);
#else
    (void)w, (void)t, (void)linear, (void)fs_room;
    return fs_given_level[r];
#endif
}

FS_INTERNAL FS_COMPACT int fs_find_region(fs_workspace *w, fs_targeting *t, int r,
                                          fs_linear *linear) {
    fs_real(*form)[FS_NV] = t->H;
    memcpy(form, t->next_design[r].P, sizeof(fs_matrix));
    for (int i = 0; FS_BALL && i < FS_SEEN; i++) {
        memset(form[i], 0, sizeof form[i]);
        form[i][i] = fs_scale[fs_law_variable(FS_NU + i)] * fs_scale[fs_law_variable(FS_NU + i)];
    }
    memcpy(t->scratch[0], form, sizeof(fs_matrix));
    if (FS_SIZES_REGION && !fs_invert(FS_SEEN, t->scratch[0], t->spread))
        return 0;
    fs_real level = fs_region_level(w, t, r, linear);
    if (!(level > 0.0 && isfinite(level)))
        return 0;
#if FS_WIDENS_REGION
    fs_real price = 0.0; /* of the noise; in a valley, the region holds all that costs no more */
    for (int i = 0; FS_VALLEY && i < FS_SEEN; i++)
        price += form[i][i] * fs_region_noise[i] * fs_region_noise[i];
    level = fs_max(level, price);
    for (int i = 0; i < FS_SEEN; i++)
        t->spread[i][i] += fs_region_noise[i] * fs_region_noise[i] / level;
    if (!fs_invert(FS_SEEN, t->spread, form))
        return 0;
#endif
    for (int i = 0; i < FS_SEEN; i++)
        for (int j = 0; j < FS_SEEN; j++)
            t->next[r].shape[fs_seen[i]][fs_seen[j]] = (form[i][j] + form[j][i]) / (2.0 * level);
    return 1;
}

#if FS_COMMON
/* The Cholesky factor of a candidate's shape. */
static FS_COMPACT int fs_factor_shape(const fs_target *target, fs_matrix L) {
    for (int i = 0; i < FS_SEEN; i++)
        for (int j = 0; j < FS_SEEN; j++)
            L[i][j] = j <= i ? target->shape[fs_seen[i]][fs_seen[j]] : 0.0;
    return fs_cholesky(FS_SEEN, L);
}

FS_INTERNAL FS_COMPACT int fs_share_region(fs_targeting *t) {
    fs_real(*L)[FS_NV] = t->H, (*mixed)[FS_NV] = t->scratch[2], least = INFINITY, factor = 1.0;
    int chosen = 0;
    for (int r = 0; r < FS_NR; r++) {
        fs_real volume = 0.0;
        if (!fs_factor_shape(&t->next[r], L))
            return 0;
        for (int i = 0; i < FS_SEEN; i++)
            volume -= log(L[i][i]);
        chosen = volume < least ? r : chosen;
        least = fs_min(volume, least);
    }
    fs_factor_shape(&t->next[chosen], L);
    for (int r = 0; r < FS_NR; r++) { /* the other's factor, in the chosen one's axes */
        fs_factor_shape(&t->next[r], mixed);
        for (int i = 0; i < FS_SEEN; i++) {
            for (int k = 0; k < i; k++)
                fs_add(FS_SEEN, -L[i][k], mixed[k], mixed[i]);
            for (int j = 0; j < FS_SEEN; j++)
                mixed[i][j] /= L[i][i];
        }
        fs_product(FS_SEEN, FS_SEEN, mixed, 1, mixed, t->scratch[0]);
        factor = fs_max(factor, fs_extreme_eigenvalue(FS_SEEN, t->scratch[0], t->scratch[1], 1.0));
    }
    for (int i = 0; i < FS_NX; i++)
        for (int j = 0; j < FS_NX; j++) {
            const fs_real element = factor * t->next[chosen].shape[i][j];
            for (int r = 0; r < FS_NR; r++)
                t->next[r].shape[i][j] = element;
        }
    return 1;
}
#endif
