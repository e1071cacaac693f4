/* Keeps the best plan that any solver or simulation has seen, so that none is lost to a worse one.
 */
#include "nlp.h"

#define FS_STRICT 1e-2 /* of the tolerance: what a plan may violate and still rival a solution */
#define FS_COST_MARGIN 10. /* tolerances: costs this close are equal, and the solution is kept */

static double fs_cost_margin(const fs_nlp *s, double cost) {
    return FS_COST_MARGIN * s->settings.tolerance * (1.0 + fabs(cost));
}

static void fs_store_best(fs_nlp *s, const fs_iterate *it, int kind) {
    s->best.kind = kind;
    s->best.cost = it->cost;
    s->best.violation = it->violation;
    s->best.residual = s->result.residual;
    memcpy(s->best.point, it->point, (size_t)s->tree.nodes * sizeof(fs_point));
}

FS_INTERNAL void fs_keep_plan(fs_nlp *s, const fs_iterate *it) {
    const fs_incumbent *best = &s->best;
    const double strict = FS_STRICT * s->settings.tolerance;
    if (!(it->defect <= strict) || !isfinite(it->cost + it->violation))
        return;
    if (it->worst > strict) {
        if (best->kind == FS_NO_PLAN ||
            (best->kind == FS_VIOLATING && it->violation < best->violation))
            fs_store_best(s, it, FS_VIOLATING);
    } else if (best->kind == FS_SOLUTION ? it->cost < best->cost - fs_cost_margin(s, best->cost) &&
                                               fs_integrates_well(s, it->point)
                                         : best->kind != FS_FEASIBLE || it->cost < best->cost) {
        fs_store_best(s, it, FS_FEASIBLE);
    }
}

FS_INTERNAL int fs_keep_solution(fs_nlp *s) {
    const fs_incumbent *best = &s->best;
    const double cost = s->trial->cost;
    if (best->kind >= FS_FEASIBLE && best->cost < cost - fs_cost_margin(s, cost) &&
        (best->kind == FS_SOLUTION || fs_integrates_well(s, best->point)))
        return 0;
    fs_store_best(s, s->trial, FS_SOLUTION);
    return 1;
}

FS_INTERNAL void fs_recall_best(fs_nlp *s) {
    memcpy(s->now->point, s->best.point, (size_t)s->tree.nodes * sizeof(fs_point));
    fs_invalidate(s);
}
