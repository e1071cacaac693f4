/* The probabilities of the kept realisations, so that their expected cost is near the grid's.
 *
 * Realisations are compared by their effect on the next state. Each branch gets the probability of
 * those that are nearest to it, which is then tilted until the mean effect is the grid's. */
#include "control.h"

/* A rank-one lattice stands for the grid: a prime number of points, and a primitive root of it. */
#define FS_LATTICE 251
#define FS_LATTICE_ROOT 33
#define FS_UNMOVING 0.25   /* what the parameters count as such, for those that move no state */
#define FS_TILT_PRICE 1e-3 /* keeps the tilt finite where the mean cannot be met */
#define FS_TILT_SWEEPS 40
#define FS_LEAST_SHARE 1e-3 /* a rarer branch would need multipliers that are hard to find */

static int fs_lattice_point(int k) {
    int realisation = 0;
    for (int axis = 0; axis < FS_AXES; axis++, k = k * FS_LATTICE_ROOT % FS_LATTICE)
        realisation += fs_axis_stride[axis] * fs_quantile(axis, (k + 0.5) / FS_LATTICE);
    return realisation;
}

/* Sets a row of features for each lane: the next state from the root and from the target, and the
 * parameters in standard deviations. */
static void fs_find_features(fs_solver *s, fs_real (*rows)[FS_FEATURES]) {
    fs_workspace *w = &s->work;
    fs_probe *probe = &s->search.left_out.probe;
    const fs_target *target = &w->ocp->target[FS_NOMINAL];
    fs_real v[FS_NV];
    memcpy(v, w->ocp->last_input, sizeof w->ocp->last_input);
    memcpy(v + FS_NU, s->ocp.root, FS_NX * sizeof(fs_real));
    for (int from = 0; from < 2; from++) {
        fs_probe_from(w, probe, from && target->exists ? target->v : v);
        for (int l = 0; l < FS_LANES; l++)
            for (int j = 0; j < FS_ND; j++)
                rows[l][from * FS_ND + j] = FS_LANE(w->model.integrator.y[j], l);
    }
    for (int l = 0; l < FS_LANES; l++) {
        fs_realise(probe->realisation[l], rows[l] + 2 * FS_ND);
        for (int j = 0; j < FS_NUNCERTAIN; j++)
            rows[l][2 * FS_ND + j] /= fs_deviations[j];
    }
}

/* Gives each of the three groups of features a spread of one among the kept realisations. */
static void fs_choose_units(fs_branches *c) {
    for (int group = 0; group < 3; group++) {
        const int first = group * FS_ND, end = group < 2 ? first + FS_ND : FS_FEATURES;
        fs_real squares = 0.0;
        for (int branch = 0; branch < FS_NR; branch++)
            for (int j = first; j < end; j++) {
                const fs_real off = c->feature[branch][j] - c->feature[FS_NOMINAL][j];
                squares += off * off / FS_NR;
            }
        const fs_real spread = sqrt(squares);
        for (int j = first; j < end; j++)
            c->unit[j] = spread > FS_RESOLUTION ? (group < 2 ? 1.0 : FS_UNMOVING) / spread : 0.0;
    }
}

/* A feature less the nominal one, in its unit; 0 where the model gives no number. */
FS_INLINE fs_real fs_feature(const fs_branches *c, int row, int j) {
    const fs_real value = c->unit[j] * (c->feature[row][j] - c->feature[FS_NOMINAL][j]);
    return isfinite(value) ? value : 0.0;
}

/* Counts a row of features in the mean, and for the branch that is nearest to it. */
static void fs_count_nearest(fs_branches *c, int row) {
    fs_real least = INFINITY;
    int nearest = FS_NOMINAL;
    for (int j = 0; j < FS_FEATURES; j++)
        c->mean[j] += (c->feature[row][j] = fs_feature(c, row, j)) / FS_LATTICE;
    for (int branch = 0; branch < FS_NR; branch++) {
        fs_real squares = 0.0;
        for (int j = 0; j < FS_FEATURES; j++) {
            const fs_real off = c->feature[row][j] - fs_feature(c, branch, j);
            squares += off * off;
        }
        if (squares < least) {
            least = squares;
            nearest = branch;
        }
    }
    c->share[nearest] += 1.0 / FS_LATTICE;
}

static void fs_normalise_shares(fs_real *share, fs_real least) {
    fs_real sum = 0.0;
    for (int branch = 0; branch < FS_NR; branch++)
        sum += share[branch] = fs_max(share[branch], least);
    for (int branch = 0; branch < FS_NR; branch++)
        share[branch] /= sum;
}

/* The shares nearest in entropy that meet the mean, by Newton's method on one feature at a time. */
static void fs_tilt_shares(fs_branches *c) {
    memset(c->tilt, 0, sizeof c->tilt);
    for (int sweep = 0; sweep < FS_TILT_SWEEPS; sweep++)
        for (int j = 0; j < FS_FEATURES; j++) {
            fs_real bias = 0.0, squares = 0.0, widest = 0.0;
            for (int branch = 0; branch < FS_NR; branch++) {
                const fs_real off = fs_feature(c, branch, j) - c->mean[j];
                bias += c->share[branch] * off;
                squares += c->share[branch] * off * off;
                widest = fs_max(widest, fabs(off));
            }
            fs_real step = -(bias + FS_TILT_PRICE * c->tilt[j]) / (squares + FS_TILT_PRICE);
            step /= fs_max(1.0, fabs(step) * widest);
            c->tilt[j] += step;
            for (int branch = 0; branch < FS_NR; branch++)
                c->share[branch] *= exp(step * (fs_feature(c, branch, j) - c->mean[j]));
            fs_normalise_shares(c->share, 0.0);
        }
}

FS_INTERNAL FS_APART void fs_share_out(fs_solver *s) {
    fs_branches *c = &s->branches;
    fs_tree *tree = &s->ocp.tree;
    for (int first = 0; first < FS_NR; first += FS_LANES) {
        for (int l = 0; l < FS_LANES; l++)
            s->search.left_out.probe.realisation[l] = s->ocp.kept[(first + l) % FS_NR];
        fs_find_features(s, c->feature + first);
    }
    fs_choose_units(c);
    memset(c->share, 0, sizeof c->share);
    memset(c->mean, 0, sizeof c->mean);
    for (int first = 0; first < FS_LATTICE; first += FS_LANES) {
        for (int l = 0; l < FS_LANES; l++)
            s->search.left_out.probe.realisation[l] = fs_lattice_point((first + l) % FS_LATTICE);
        fs_find_features(s, c->feature + FS_NR);
        for (int l = 0; l < FS_LANES && first + l < FS_LATTICE; l++)
            fs_count_nearest(c, FS_NR + l);
    }
    fs_normalise_shares(c->share, FS_LEAST_SHARE);
    fs_tilt_shares(c);
    fs_normalise_shares(c->share, FS_LEAST_SHARE);
    fs_tree_build(tree, tree->depth, c->share, FS_NOMINAL);
    for (int i = 0; i < tree->first[tree->depth]; i++)
        s->work.drift[i] = INFINITY;
    c->shared = 1;
}
