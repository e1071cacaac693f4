/* Keeps the best plan that any solver or simulation has seen, so that none is lost to a worse one.
 */
#include "simulate.h"

static void fs_store_best(fs_workspace *w, const fs_iterate *it, int kind) {
    w->best.kind = kind;
    w->best.refinements = w->model.integrator.refinements;
    w->best.cost = it->cost;
    w->best.violation = it->violation;

    fs_copy_points(w, w->best.point, it->point);
}

FS_INTERNAL FS_COMPACT void fs_keep_plan(fs_workspace *w, const fs_iterate *it) {
    const fs_incumbent *best = &w->best;
    const fs_real strict = FS_STRICT * w->settings->tolerance;
    if (!(it->defect <= strict) || !isfinite(it->cost + it->violation))
        return;
    if (it->worst > strict) {
        if (best->kind == FS_NO_PLAN ||
            (best->kind == FS_VIOLATING && it->violation < best->violation))
            fs_store_best(w, it, FS_VIOLATING);
    } else if (best->kind == FS_SOLUTION
                   ? fs_is_cheaper(w, it->cost, best->cost) && fs_integrates_well(w, it->point)
                   : best->kind != FS_FEASIBLE || it->cost < best->cost) {
        fs_store_best(w, it, FS_FEASIBLE);
    }
}

FS_INTERNAL void fs_keep_even_unpriced(fs_workspace *w, const fs_iterate *it) {
    const fs_incumbent *best = &w->best;
    const fs_real gain = FS_STRICT * w->settings->tolerance;
    if (isfinite(it->cost))
        fs_keep_plan(w, it);
    else if (isfinite(it->violation) && fs_all_finite(FS_NV, it->point[w->ocp->tree.nodes - 1].v) &&
             (best->kind == FS_NO_PLAN ||
              (best->kind == FS_VIOLATING && it->violation < best->violation - gain)))
        fs_store_best(w, it, FS_VIOLATING);
}

FS_INTERNAL int fs_is_dominated(const fs_workspace *w) {
    return w->best.kind == FS_SOLUTION && fs_is_cheaper(w, w->best.cost, w->trial->cost);
}

FS_INTERNAL int fs_keep_solution(fs_workspace *w) {
    const fs_incumbent *best = &w->best;
    if (fs_is_dominated(w) ||
        (best->kind == FS_FEASIBLE && fs_is_cheaper(w, best->cost, w->trial->cost) &&
         fs_integrates_well(w, best->point)))
        return 0;
    fs_store_best(w, w->trial, FS_SOLUTION);
    return 1;
}

FS_INTERNAL void fs_recall_best(fs_workspace *w) {
    w->model.integrator.refinements = w->best.refinements;
    fs_copy_points(w, w->now->point, w->best.point);
    fs_invalidate(w);
}

FS_INTERNAL void fs_offer(fs_workspace *w) {
    fs_copy_points(w, w->trial->point, w->now->point);
    for (int i = 0; FS_NC > 0 && i < w->ocp->tree.nodes; i++)
        memcpy(w->trial->values[i].row, w->now->values[i].row, sizeof w->now->values[i].row);
    w->trial->cost = w->now->cost;
}
