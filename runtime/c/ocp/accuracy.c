/* Checks the integrator against itself with shorter substeps (step doubling).
 *
 * That costs several evaluations, so along a plan it is done only on the edges that the integrator
 * has found rough. */
#include "simulate.h"

#define FS_ROUGH (FS_REFINEMENTS ? 1e-3 : 1e-2) /* a roughness that may hide FS_REFINE_ABOVE */
#define FS_COARSENING 8.0 /* halving the substeps multiplies the roughness by less than this */
#define FS_SMOOTH (FS_ROUGH / FS_COARSENING)
#define FS_PROBE FS_EITHER(1e-6, 1e-3) /* the disturbance whose growth is compared */
#define FS_UNSTABLE 2.0                /* times the growth that shorter substeps give it */
#define FS_SETTLED_ERROR 1e-4    /* between two results, of which the finer is far better still */
#define FS_MOST_PARTS_OF_STEP 16 /* bounds the work of a check */
/* An error in an integrated cost is measured against the plan's cost, but at least against this. */
#define FS_LEAST_COST_UNIT 5e-3
/* Substeps are added if the errors move the first input by more than this share of its scale. */
#define FS_INPUT_ACCURACY 5e-4

/* Integrates from the state in v in equal parts, and leaves v at the end. Returns the cost that
 * accrues. */
static fs_lane fs_flow_in_parts(fs_integrator *in, fs_real share, int parts) {
    fs_lane integral = fs_splat(0.0);
    for (int part = 0; part < parts; part++) {
        fs_flow(in, share / parts);
        memcpy(in->v + FS_NU, in->y, sizeof in->y);
#if FS_INTEGRAL
        integral += in->integral;
#endif
    }
    return integral;
}

FS_INLINE void fs_note_error(fs_integration_error *worst, fs_real size, int node, int state) {
    if (!(size <= worst->size))
        *worst = (fs_integration_error){size == size ? size : INFINITY, node, state};
}

/* The largest difference between the states of one lane. */
static fs_integration_error fs_lane_error(const fs_lane *coarse, const fs_lane *fine, int lane) {
    fs_integration_error worst = {0.0, lane, 0};
    for (int j = 0; j < FS_ND; j++) {
        const fs_real value = FS_LANE(fine[j], lane);
        const fs_real size = fabs(FS_LANE(coarse[j], lane) - value) / fs_max(fabs(value), 1.0);
        fs_note_error(&worst, size, lane, j);
    }
    return worst;
}

static fs_integration_error fs_largest_error(const fs_lane *coarse, const fs_lane *fine) {
    fs_integration_error worst = fs_lane_error(coarse, fine, 0);
    for (int l = 1; l < FS_LANES; l++) {
        const fs_integration_error error = fs_lane_error(coarse, fine, l);
        fs_note_error(&worst, error.size, l, error.state);
    }
    return worst;
}

FS_INTERNAL FS_COMPACT void fs_integrate_accurately(fs_integrator *in, fs_real share,
                                                    fs_integration_error *worst) {
    fs_lane start[FS_NY], coarse[FS_ND], last[FS_ND];
    memcpy(start, in->v + FS_NU, sizeof start);
    memcpy(coarse, in->y, sizeof coarse);
    for (int parts = 2; parts <= FS_MOST_PARTS_OF_STEP; parts *= 2) {
        memcpy(last, in->y, sizeof last);
        memcpy(in->v + FS_NU, start, sizeof start);
        fs_flow_in_parts(in, share, parts);
#if FS_JUMPS
        for (int i = 0; i < FS_JUMPS; i++)
            in->y[fs_jumping[i]] = coarse[fs_jumping[i]];
#endif
        if (fs_largest_error(last, in->y).size <= FS_SETTLED_ERROR)
            break;
    }
    const fs_integration_error error = fs_largest_error(coarse, in->y);
    fs_note_error(worst, error.size, 1, error.state);
}

/* Integrates the edges to these nodes in equal parts, from states disturbed by `probe`. */
static fs_lane fs_integrate_parts(fs_workspace *w, const fs_point *point, const int *nodes,
                                  int parts, fs_real probe, fs_lane *end) {
    fs_integrator *in = &w->model.integrator;
    unsigned pattern = 1;
    for (int l = 0; l < FS_LANES; l++) {
        const fs_node *node = &w->ocp->tree.node[nodes[l]];
        fs_gather(w, l, point[node->parent].v, node->stage - 1, node->realisation);
    }
    for (int j = 0; j < FS_ND; j++)
        in->v[FS_NU + j] += probe * (0.75 + 0.25 * fs_scatter_next(&pattern));
    const fs_lane integral = fs_flow_in_parts(in, 1.0, parts);
    memcpy(end, in->y, FS_ND * sizeof *end);
    return integral;
}

static void fs_check_edges(fs_workspace *w, const fs_point *point, const int *nodes, int parts,
                           int loads, fs_integration_error *worst) {
    fs_lane coarse[FS_ND], fine[FS_ND], moved[FS_ND];
    fs_lane growth[2] = {fs_splat(FS_PROBE), fs_splat(FS_PROBE)};
    fs_lane accrued = fs_integrate_parts(w, point, nodes, 1, 0.0, coarse);
    accrued -= fs_integrate_parts(w, point, nodes, parts, 0.0, fine);
    /* An explicit method can be unstable on a mode that is at rest. The plan's states are then
     * right, but not their derivatives, and so not the optimum. */
    for (int k = 0; !FS_IMPLICIT && k < 2; k++) {
        fs_integrate_parts(w, point, nodes, k ? parts : 1, FS_PROBE, moved);
        for (int j = 0; j < FS_ND; j++)
            growth[k] = fs_fmax(growth[k], fs_fabs(moved[j] - (k ? fine : coarse)[j]));
    }
    fs_real unit = FS_LEAST_COST_UNIT;
    for (int i = 0; FS_INTEGRAL && i < w->ocp->tree.nodes; i++)
        unit += w->ocp->tree.node[i].probability * fabs(w->now->values[i].cost);
    for (int l = 0; l < FS_LANES; l++) {
        const fs_integration_error error = fs_lane_error(coarse, fine, l);
        for (int j = 0; loads && j < FS_ND; j++)
            w->qp.node[nodes[l]].b[j] = FS_LANE(fine[j], l) - FS_LANE(coarse[j], l);
        const int unstable = FS_LANE(growth[0], l) > FS_UNSTABLE * FS_LANE(growth[1], l);
        fs_note_error(worst, fs_max(error.size, unstable), nodes[l], error.state);
        if (FS_INTEGRAL && isfinite(unit))
            fs_note_error(worst, fabs(FS_LANE(accrued, l)) / unit, nodes[l], -1);
    }
}

/* How many times longer the substeps are than those that the design has tried. A long substep can
 * step over a narrow feature of the model, and so can its halves. */
static fs_real fs_substep_stretch(const fs_workspace *w, const fs_point *point) {
#if FS_DURATION
    const fs_real duration = fs_offset[FS_NI] + fs_scale[FS_NI] * point[0].v[FS_NI];
    return duration / fs_start[FS_NI] * FS_SUBSTEPS / fs_substeps(&w->model.integrator);
#else
    (void)w, (void)point;
    return 0.0;
#endif
}

/* Leaves a QP whose solution is zero, and its factors as they are. */
static void fs_clear_qp(fs_qp *qp) {
    memset(qp->root, 0, sizeof qp->root);
    for (int i = 0; i < qp->tree->nodes; i++) {
        memset(qp->node[i].q, 0, sizeof qp->node[i].q);
        memset(qp->node[i].b, 0, sizeof qp->node[i].b);
        memset(qp->factor[i].force, 0, sizeof qp->factor[i].force);
    }
}

typedef enum { FS_ROUGH_EDGES, FS_ALL_EDGES, FS_ROUGH_INTO_QP } fs_edges;

/* With the last of these, the errors become the only data of the QP, if there are any. */
static FS_COMPACT fs_integration_error fs_worst_edge(fs_workspace *w, const fs_point *point,
                                                     fs_edges which) {
    const fs_tree *tree = &w->ocp->tree;
    const fs_real stretch = fs_substep_stretch(w, point);
    /* Where the design has proved wrong, less is taken on trust. */
    const fs_real rough = w->model.integrator.refinements > 0 ? FS_SMOOTH : FS_ROUGH;
    const int parts = stretch > 2.0 ? (int)fs_min(stretch + 1.0, FS_MOST_PARTS_OF_STEP) : 2;
    fs_integration_error worst = {0.0, 0, 0};
    int nodes[FS_LANES], count = 0, loads = 0;
    w->qp.timer.passes += 2 * (1 + (uint32_t)parts);
    for (int i = 1; !FS_DISCRETE && i < tree->nodes; i++) {
        if (which == FS_ALL_EDGES || stretch > 1.0 || !(w->roughness[i] <= rough))
            nodes[count++] = i;
        if (count == FS_LANES || (count > 0 && i + 1 == tree->nodes)) {
            for (; count < FS_LANES; count++)
                nodes[count] = nodes[0];
            if (which == FS_ROUGH_INTO_QP && !loads++)
                fs_clear_qp(&w->qp);
            fs_check_edges(w, point, nodes, parts, loads, &worst);
            count = 0;
        }
    }
    return worst;
}

FS_INTERNAL void fs_note_inaccuracy(fs_workspace *w, fs_integration_error error) {
    const int stage = w->ocp->tree.node[error.node].stage - 1;
    if (error.state < 0)
        fs_note_fault(w, FS_NAMED(FAULT_QUADRATURE), error.node, stage, 0, NAN);
    else
        fs_note_fault(w, FS_NAMED(FAULT_INTEGRATOR), error.node, stage, error.state,
                      error.size * fs_scale[FS_NU + error.state]);
}

FS_INTERNAL int fs_refine_integrator(fs_workspace *w) {
    if (w->model.integrator.refinements >= FS_REFINEMENTS)
        return 0;
    w->model.integrator.refinements++;
    if (w->best.kind != FS_SOLUTION) /* which has passed the check */
        w->best.kind = w->best.met_holding = 0;
    fs_invalidate(w);
    return 1;
}

/* An error that is small in a state's scale can still matter to the input. One solve with the
 * solution's factors tells by how much. */
static int fs_errors_move_input(fs_workspace *w) {
    fs_riccati_solve(&w->qp);
    return fs_norm(FS_NI, w->qp.step[0].d) > FS_INPUT_ACCURACY;
}

FS_INTERNAL fs_accuracy fs_check_integrator(fs_workspace *w, int factorised) {
    const int weighs = factorised && w->model.integrator.refinements < FS_REFINEMENTS;
    const fs_integration_error worst =
        fs_worst_edge(w, w->now->point, weighs ? FS_ROUGH_INTO_QP : FS_ROUGH_EDGES);
    const int unseen = fs_substep_stretch(w, w->now->point) > FS_MOST_PARTS_OF_STEP;
    w->edge_error = worst.size;
    if ((worst.size > FS_REFINE_ABOVE || unseen ||
         (weighs && worst.size > 0.0 && fs_errors_move_input(w))) &&
        fs_refine_integrator(w))
        return FS_REFINED;
    if (worst.size <= FS_REFUSE_ABOVE)
        return FS_ACCURATE;
    fs_note_inaccuracy(w, worst);
    return FS_INACCURATE;
}

FS_INTERNAL int fs_integrates_well(fs_workspace *w, const fs_point *point) {
    return fs_worst_edge(w, point, FS_ALL_EDGES).size <= FS_REFUSE_ABOVE;
}

FS_INTERNAL void fs_relax_integrator(fs_workspace *w) {
    if (!FS_REFINEMENTS || w->model.integrator.refinements == 0 ||
        2.0 * fs_substep_stretch(w, w->now->point) > 1.0)
        return;
#if FS_DURATION /* the substeps also serve for the first sample, however short the stages are */
    const fs_real sample_stretch = FS_SPAN * FS_NAMED(SAMPLE_TIME) / fs_start[FS_NI];
    if (2.0 * sample_stretch * FS_SUBSTEPS > fs_substeps(&w->model.integrator))
        return;
#endif
    for (int i = 1; i < w->ocp->tree.nodes; i++)
        if (!(w->roughness[i] <=
              FS_SMOOTH / (w->model.integrator.refinements > 1 ? FS_COARSENING : 1.0)))
            return;
    w->model.integrator.refinements--;
    fs_invalidate(w);
}
