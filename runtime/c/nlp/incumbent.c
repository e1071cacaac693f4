/* Keeps the best plan that any solver or simulation has seen, so that none is lost to a worse one.
 */
#include "nlp.h"

#define FS_COST_MARGIN                                                                             \
    FS_EITHER(10.0, 1.0) /* tolerances: costs this close are equal, and the solution is kept */

static int fs_is_cheaper(const fs_nlp *s, fs_real cost, fs_real other) {
    return cost < other - FS_COST_MARGIN * s->settings.tolerance * (1.0 + fabs(other));
}

static void fs_store_best(fs_nlp *s, const fs_iterate *it, int kind) {
    s->best.kind = kind;
    s->best.refinements = s->work.integrator.refinements;
    s->best.cost = it->cost;
    s->best.violation = it->violation;
    s->best.residual = s->result.residual;
    memcpy(s->best.point, it->point, (size_t)s->tree.nodes * sizeof(fs_point));
}

FS_INTERNAL void fs_keep_plan(fs_nlp *s, const fs_iterate *it) {
    const fs_incumbent *best = &s->best;
    const fs_real strict = FS_STRICT * s->settings.tolerance;
    if (!(it->defect <= strict) || !isfinite(it->cost + it->violation))
        return;
    if (it->worst > strict) {
        if (best->kind == FS_NO_PLAN ||
            (best->kind == FS_VIOLATING && it->violation < best->violation))
            fs_store_best(s, it, FS_VIOLATING);
    } else if (best->kind == FS_SOLUTION
                   ? fs_is_cheaper(s, it->cost, best->cost) && fs_integrates_well(s, it->point)
                   : best->kind != FS_FEASIBLE || it->cost < best->cost) {
        fs_store_best(s, it, FS_FEASIBLE);
    }
}

FS_INTERNAL void fs_keep_even_unpriced(fs_nlp *s, const fs_iterate *it) {
    const fs_incumbent *best = &s->best;
    const fs_real gain = FS_STRICT * s->settings.tolerance;
    if (isfinite(it->cost))
        fs_keep_plan(s, it);
    else if (isfinite(it->violation) && fs_all_finite(FS_NV, it->point[s->tree.nodes - 1].v) &&
             (best->kind == FS_NO_PLAN ||
              (best->kind == FS_VIOLATING && it->violation < best->violation - gain)))
        fs_store_best(s, it, FS_VIOLATING);
}

FS_INTERNAL int fs_is_outdone(const fs_nlp *s) {
    return s->best.kind == FS_SOLUTION && fs_is_cheaper(s, s->best.cost, s->trial->cost);
}

FS_INTERNAL int fs_keep_solution(fs_nlp *s) {
    const fs_incumbent *best = &s->best;
    if (fs_is_outdone(s) ||
        (best->kind == FS_FEASIBLE && fs_is_cheaper(s, best->cost, s->trial->cost) &&
         fs_integrates_well(s, best->point)))
        return 0;
    fs_store_best(s, s->trial, FS_SOLUTION);
    return 1;
}

FS_INTERNAL void fs_recall_best(fs_nlp *s) {
    s->work.integrator.refinements = s->best.refinements;
    memcpy(s->now->point, s->best.point, (size_t)s->tree.nodes * sizeof(fs_point));
    fs_invalidate(s);
}
