/* Checks the integrator along a plan against itself with substeps half as long.
 *
 * That costs several evaluations, so it is done only on the edges that the integrator has found
 * rough. Errors are shares of a state's scale, or of its scaled value if that is larger. */
#include "nlp.h"

/* Substeps that the design chose are added to as soon as that matters. Given ones define the model,
 * and are refused only when they are plainly wrong. */
#define FS_REFINE_ABOVE 2e-4
#define FS_REFUSE_ABOVE (FS_REFINEMENTS ? 5e-3 : 5e-2)
#define FS_ROUGH (FS_REFINEMENTS ? 1e-3 : 1e-2)
#define FS_SMOOTH (FS_ROUGH / 8.0) /* halving the substeps multiplies the roughness by about 6 */
#define FS_PROBE FS_EITHER(1e-6, 1e-3) /* the disturbance whose growth is compared */
#define FS_CHECK_PASSES 6 /* an edge is integrated whole and in halves, with and without that */

typedef struct {
    fs_real size;
    int node, state;
} fs_integration_error;

/* Integrates the edges to these nodes in equal parts, from states disturbed by `probe`. */
static void fs_integrate_parts(fs_nlp *s, const fs_point *point, const int *nodes, int parts,
                               fs_real probe, fs_lane *end) {
    fs_integrator *in = &s->work.integrator;
    unsigned pattern = 1;
    for (int l = 0; l < FS_LANES; l++) {
        const fs_node *node = &s->tree.node[nodes[l]];
        fs_gather(s, l, point[node->parent].v, node->stage - 1, node->realisation);
    }
    for (int j = 0; j < FS_ND; j++)
        in->v[FS_NU + j] += probe * (0.75 + 0.25 * fs_scatter_next(&pattern));
    for (int part = 0; part < parts; part++) {
        fs_flow(in, 1.0 / parts);
        memcpy(in->v + FS_NU, in->y, sizeof in->y);
    }
    memcpy(end, in->y, FS_ND * sizeof *end);
}

static void fs_check_edges(fs_nlp *s, const fs_point *point, const int *nodes,
                           fs_integration_error *worst) {
    fs_lane coarse[FS_ND], fine[FS_ND], moved[FS_ND];
    fs_lane growth[2] = {fs_splat(FS_PROBE), fs_splat(FS_PROBE)};
    fs_integrate_parts(s, point, nodes, 1, 0.0, coarse);
    fs_integrate_parts(s, point, nodes, 2, 0.0, fine);
    /* An explicit method can be unstable on a mode that is at rest. The plan's states are then
     * right, but not their derivatives, and so not the optimum. */
    for (int parts = 1; !FS_IMPLICIT && parts <= 2; parts++) {
        fs_integrate_parts(s, point, nodes, parts, FS_PROBE, moved);
        for (int j = 0; j < FS_ND; j++)
            growth[parts - 1] =
                fs_fmax(growth[parts - 1], fs_fabs(moved[j] - (parts == 1 ? coarse : fine)[j]));
    }
    for (int l = 0; l < FS_LANES; l++) {
        const fs_real ratio = FS_LANE(growth[0], l) / FS_LANE(growth[1], l);
        const fs_real factor = ratio > 2.0 ? 1.0 : 0.0;
        for (int j = 0; j < FS_ND; j++) {
            const fs_real value = FS_LANE(fine[j], l);
            fs_real size = fabs(FS_LANE(coarse[j], l) - value) / fs_max(fabs(value), 1.0);
            size = size == size ? fs_max(size, factor) : INFINITY;
            if (size > worst->size) {
                worst->size = size;
                worst->node = nodes[l];
                worst->state = j;
            }
        }
    }
}

static fs_integration_error fs_worst_edge(fs_nlp *s, const fs_point *point, int all) {
    fs_integration_error worst = {0.0, 0, 0};
    int nodes[FS_LANES], count = 0;
    s->qp.timer.passes += FS_CHECK_PASSES;
    for (int i = 1; !FS_DISCRETE && i < s->tree.nodes; i++) {
        if (all || !(s->roughness[i] <= FS_ROUGH))
            nodes[count++] = i;
        if (count == FS_LANES || (count > 0 && i + 1 == s->tree.nodes)) {
            for (; count < FS_LANES; count++)
                nodes[count] = nodes[0];
            fs_check_edges(s, point, nodes, &worst);
            count = 0;
        }
    }
    return worst;
}

FS_INTERNAL fs_accuracy fs_check_integrator(fs_nlp *s) {
    const fs_integration_error worst = fs_worst_edge(s, s->now->point, 0);
    if (worst.size > FS_REFINE_ABOVE && s->work.integrator.refinements < FS_REFINEMENTS) {
        s->work.integrator.refinements++;
        if (s->best.kind != FS_SOLUTION) /* which has passed this check */
            s->best.kind = FS_NO_PLAN;
        fs_invalidate(s);
        return FS_REFINED;
    }
    if (worst.size <= FS_REFUSE_ABOVE)
        return FS_ACCURATE;
    fs_note_fault(s, FS_NAMED(FAULT_INTEGRATOR), worst.node, s->tree.node[worst.node].stage - 1,
                  worst.state, worst.size * fs_scale[FS_NU + worst.state]);
    return FS_INACCURATE;
}

FS_INTERNAL int fs_integrates_well(fs_nlp *s, const fs_point *point) {
    return fs_worst_edge(s, point, 1).size <= FS_REFUSE_ABOVE;
}

FS_INTERNAL void fs_relax_integrator(fs_nlp *s) {
    if (!FS_REFINEMENTS || s->work.integrator.refinements == 0)
        return;
    for (int i = 1; i < s->tree.nodes; i++)
        if (!(s->roughness[i] <= FS_SMOOTH))
            return;
    s->work.integrator.refinements--;
    fs_invalidate(s);
}
