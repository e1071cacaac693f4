/* The cost, the violation and the KKT residuals of an iterate. */
#include "workspace.h"

/* A tiny region needs its row measured more finely than the others. */
FS_INLINE fs_real fs_magnifier(const fs_workspace *w, int row) {
    return FS_REGION && row == FS_REGION_ROW ? FS_RESOLUTION / w->qp.resolution[row] : 1.0;
}

/* Those of fs_iterate, over a part of the tree. */
typedef struct {
    fs_real cost, violation, worst, defect, error;
} fs_measures;

typedef struct {
    const fs_workspace *w;
    fs_iterate *it;
    fs_measures of[FS_MOST_PARTS];
} fs_measuring;

FS_INLINE void fs_measure_node(const fs_workspace *w, fs_iterate *it, int i, fs_measures *sum) {
    const fs_point *point = &it->point[i];
    fs_values *values = &it->values[i];
    const fs_real probability = w->ocp->tree.node[i].probability;
    fs_real residual[FS_NV], cost = values->cost, violation = 0.0, defect = 0.0, error = 0.0;
    memcpy(residual, values->gradient, sizeof residual);
    FS_UNROLL
    for (int row = 0; row < FS_NROW; row++) {
        const fs_real value = fs_row_value(it, i, row), mu = point->mu[row];
        const fs_real lower = w->ocp->lower[row], upper = w->ocp->upper[row];
        if ((mu == 0.0 && value >= lower && value <= upper) || !fs_row_applies(w->ocp, i, row))
            continue;
        const fs_real outside = fs_outside(value, lower, upper), magnifier = fs_magnifier(w, row);
        fs_real weight = fs_weight(&w->qp, i, row);
        if (FS_QUADRATIC)
            weight += FS_BEND(&w->qp, i, row) * outside;
        const fs_real balanced = fs_clamp(mu + magnifier * (value - upper), 0.0, weight) +
                                 fs_clamp(mu + magnifier * (value - lower), -weight, 0.0);
        error = fs_max(error, fabs(mu - balanced));
        if (row < FS_NB)
            residual[fs_bounded[row]] += mu;
        if (w->ocp->soft[row] > 0.0) {
            cost += fs_price(&w->qp, i, row, outside);
        } else {
            violation += outside;
            sum->worst = fs_max(sum->worst, magnifier * outside);
        }
    }
    for (int j = 0; j < FS_NX; j++) {
        const fs_real gap = i > 0 ? fabs(values->next[j] - point->v[FS_NU + j]) : 0.0;
        residual[FS_NU + j] = i > 0 ? residual[FS_NU + j] - point->lambda[j] : 0.0;
        sum->defect = gap > sum->defect ? gap : sum->defect;
        defect += gap;
    }
    const fs_real multipliers = fs_norm(FS_NX, it->point[i > 0 ? i : 1].lambda);
    error = fs_max(error,
                   fs_gradient_error(w, i, point->v, FS_NV, residual) / fs_max(1.0, multipliers));
    values->defect = defect;
    values->violation = violation;
    sum->cost += probability * cost;
    sum->violation += probability * violation;
    sum->error =
        fs_max(sum->error, error + 0.0 * (defect + cost)); /* the last term passes NaN on */
}

FS_INTERNAL void fs_node_residual(const fs_workspace *w, const fs_iterate *it, int i,
                                  fs_real *residual) {
    const fs_point *point = &it->point[i];
    memcpy(residual, it->values[i].gradient, sizeof it->values[i].gradient);
    for (int row = 0; row < FS_NB; row++)
        residual[fs_bounded[row]] += fs_row_applies(w->ocp, i, row) ? point->mu[row] : 0.0;
    for (int j = 0; j < FS_NX; j++)
        residual[FS_NU + j] = i > 0 ? residual[FS_NU + j] - point->lambda[j] : 0.0;
    fs_gradient_error(w, i, point->v, FS_NV, residual);
}

FS_TASK void fs_measure_part(void *context, int first, int end, int part, void *room) {
    fs_measuring *job = context;
    fs_measures sum = {0.0, 0.0, 0.0, 0.0, 0.0};
    (void)room;
    for (int i = first; i < end; i++)
        fs_measure_node(job->w, job->it, i, &sum);
    job->of[part] = sum;
}

FS_INTERNAL void fs_measure(const fs_workspace *w, fs_iterate *it) {
    fs_measuring job = {.w = w, .it = it};
    const int parts = fs_over_nodes(&w->ocp->tree, 0, w->ocp->tree.nodes, fs_measure_part, &job);
    it->cost = it->violation = it->worst = it->defect = it->error = 0.0;
    for (const fs_measures *part = job.of; part < job.of + parts; part++) {
        it->cost += part->cost;
        it->violation += part->violation;
        it->worst = fs_max(it->worst, part->worst);
        it->defect = fs_max(it->defect, part->defect);
        it->error = fs_max(it->error, part->error);
    }
    it->error = fs_max(it->error, it->defect);
}
