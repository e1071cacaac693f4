/* Whether a plan obeys the model and the limits, and no input can lower its cost to first order.
 *
 * The states are eliminated, so this needs none of the solver's multipliers. Those of the limits
 * are fitted by least squares, each within the range that its limit's value permits. */
#include <string.h>

#include "soak.h"

enum { ENDS = PLANT_NODE_STATES, INPUTS = NODES * NU, PULLS = NODES * 2 * (LIMITS + NS + 1) };

#define NEAR 10.0 /* tolerances, as far as the last step of a solve may go */
#define ROUNDING (8.0 * (SINGLE ? FLT_EPSILON : DBL_EPSILON))
#define OTHER_STEPS 1e-2 /* between our integrator and one that the design chose */

int edge(const double **arguments, double **results, long long *iw, double *w, int memory);
int leaf(const double **arguments, double **results, long long *iw, double *w, int memory);

void evaluate_edge(const double *v, const double *data, sloped *values) {
    edge((const double *[]){v, data}, (double *[]){(double *)values}, NULL, NULL, 0);
}

/* The gradient of the cost or of a limit, in the plan's inputs, and the range of its factor. */
typedef struct {
    double slope[INPUTS], least, most, factor;
    double size; /* of its scaled gradient in the node's own variables, over the probability */
} pull;

static struct {
    double v[NODES][NV], moves[NODES][NV][INPUTS], probability[NODES];
    int stage[NODES], input[NODES], inputs, pulls;
    double tolerance;
    pull cost, pull[PULLS];
    residuals worst;
    int last;       /* stage */
    double overrun; /* the share of it that a delay has cut off */
} plan;

static double larger(double a, double b) {
    return a > b || isnan(a) ? a : b;
}

static double dot(const double *a, const double *b) {
    double sum = 0.0;
    for (int k = 0; k < plan.inputs; k++)
        sum += a[k] * b[k];
    return sum;
}

static void add(double factor, const double *from, double *to) {
    for (int k = 0; factor != 0.0 && k < plan.inputs; k++)
        to[k] += factor * from[k];
}

static void add_slopes(pull *to, int node, double factor, const double *slope) {
    for (int j = 0; j < NV; j++) {
        add(factor * slope[j], plan.moves[node][j], to->slope);
        to->size += fabs(factor * slope[j]) * v_scale[j] / cost_scale[0] / plan.probability[node];
    }
}

static void add_pull(int node, double sign, const double *slope, double least, double most) {
    pull *p = &plan.pull[plan.pulls++];
    memset(p->slope, 0, sizeof p->slope);
    p->size = 0.0;
    p->factor = p->least = least;
    p->most = most;
    add_slopes(p, node, sign, slope);
}

static void add_limit(const limit *l, int node, const sloped *at, double weight) {
    const double near = NEAR * plan.tolerance * l->scale;
    for (int sign = -1; sign <= 1; sign += 2) {
        const double beyond = sign * (at->value - (sign > 0 ? l->upper : l->lower));
        const int hard = isinf(l->linear);
        if (hard)
            plan.worst.violation = larger(plan.worst.violation, beyond / near);
        if (beyond > -near)
            add_pull(node, sign, at->slope,
                     hard || beyond < near
                         ? 0.0
                         : weight * (l->linear + 2.0 * l->quadratic * (beyond - near)),
                     weight * (l->linear + 2.0 * l->quadratic * (beyond + near)));
    }
}

static void add_edge(const told *given, int from, int to, double gain) {
    const int row = plan.stage[from] + (MOVES < PLANT_MAX_HORIZON ? 0 : (int)given->settings.delay);
    const plant_real *p = given->parameters[row < PLANT_MAX_HORIZON ? row : PLANT_MAX_HORIZON];
    const double share = plan.stage[from] == plan.last ? 1.0 - plan.overrun : 1.0;
    const double length = share * lengths[plan.stage[from]],
                 data[DATA] = {p[GOAL], p[LOAD], gain, length};
    sloped at[EDGE_VALUES];
    evaluate_edge(plan.v[from], data, at);
    const int spread = from == 0 && given->settings.delay > 0 && plan.probability[to] < 1.0;
    plan.worst.spread |= spread;
    for (int j = 0; j < NX; j++) {
        double gain_of_errors = 1.0;
        for (int k = 0; k < NV; k++) {
            add(at[j].slope[k], plan.moves[from][k], plan.moves[to][j]);
            gain_of_errors = larger(gain_of_errors, fabs(at[j].slope[k]) * v_scale[k] / v_scale[j]);
        }
        const double allowed = 2.0 * plan.tolerance * gain_of_errors * v_scale[j];
        if (!spread)
            plan.worst.defect =
                larger(plan.worst.defect, fabs(at[j].value - plan.v[to][j]) / allowed);
    }
    memcpy(plan.moves[to][NX], plan.moves[from][NS], NU * sizeof plan.moves[0][0]);
    /* A stage that a delay cuts short still pays its sampled cost in full. */
    add_slopes(&plan.cost, from, plan.probability[to] / share, at[COST].slope);
    for (int k = 0; k < LIMITS; k++) /* a node pays in full for each realisation of its own limit */
        if (k != FINAL && !spread)
            add_limit(&given->limits[k], from, &at[FIRST_LIMIT + k],
                      plan.probability[k == MIXED ? from : to] * length / share);
}

/* The cost that a tail gives a short plan is not public, so any slope is allowed for it. */
static void add_unknown_end(int node) {
    for (int j = 0; j < 2 * NS; j++) {
        double slope[NV] = {0.0};
        slope[j / 2] = 1.0;
        add_pull(node, j % 2 ? 1.0 : -1.0, slope, 0.0, INFINITY);
    }
}

static void add_end(const told *given, int node, const plant_target *target) {
    sloped at[ENDS + 1], form = {0.0, {0.0}};
    double steepest = 0.0;
    leaf((const double *[]){plan.v[node], NULL}, (double *[]){(double *)at}, NULL, NULL, 0);
    for (int j = 0; j < ENDS; j++) {
        double slope = target->gradient[j], outward = 0.0, blur = 0.0;
        for (int k = 0; k < ENDS; k++) {
            slope += 2.0 * target->P[j * ENDS + k] * (at[k].value - target->x[k]);
            blur += ROUNDING * fabs(2.0 * target->P[j * ENDS + k] * at[k].value);
            outward += target->region[j * ENDS + k] * (at[k].value - target->x[k]);
        }
        add_slopes(&plan.cost, node, plan.probability[node] * slope, at[j].slope);
        form.value += outward * (at[j].value - target->x[j]);
        for (int k = 0; k < NV; k++) {
            form.slope[k] += 2.0 * outward * at[j].slope[k];
            plan.cost.size +=
                blur * fabs(at[j].slope[k]) * v_scale[k] / cost_scale[0] / plan.tolerance;
        }
    }
    for (int k = 0; k < NV; k++)
        steepest = larger(steepest, fabs(form.slope[k]) * v_scale[k]);
    if (REGION && form.value > 1.0 - NEAR * plan.tolerance * larger(steepest, 1.0))
        add_pull(node, 1.0, form.slope, 0.0, INFINITY); /* the default price is not public */
    for (int k = 0; k < LIMITS; k++)
        if (k == FINAL)
            add_limit(&given->limits[k], node, &at[ENDS], plan.probability[node]);
}

/* The change of the free factors that makes the residual least, by Gram-Schmidt. */
static void fit_free(pull *const *free, int count, const double *residual, double *change) {
    static double Q[INPUTS][INPUTS], R[INPUTS][INPUTS];
    double rest[INPUTS];
    memcpy(rest, residual, sizeof rest);
    for (int j = 0; j < count; j++) {
        memcpy(Q[j], free[j]->slope, sizeof Q[j]);
        for (int k = 0; k < j; k++)
            add(-(R[k][j] = dot(Q[k], Q[j]) / R[k][k]), Q[k], Q[j]);
        /* The second term leaves a factor alone whose pull the others already make. */
        R[j][j] = dot(Q[j], Q[j]) + 1e-24 * dot(free[j]->slope, free[j]->slope);
        add(change[j] = -dot(Q[j], rest) / R[j][j], Q[j], rest);
    }
    for (int j = count - 1; j >= 0; j--)
        for (int k = 0; k < j; k++)
            change[k] -= R[k][j] * change[j];
}

/* The factor at an end of its range that would lessen the residual fastest, or NULL. */
static pull *most_wanted(const double *residual) {
    double best = 1e-7 * sqrt(dot(residual, residual));
    pull *wanted = NULL;
    for (pull *p = plan.pull; p < plan.pull + plan.pulls; p++) {
        const double fall = -dot(p->slope, residual) / sqrt(dot(p->slope, p->slope));
        const int stuck = fall > 0.0 ? p->factor != p->least : p->factor != p->most;
        if (!stuck && p->least < p->most && fabs(fall) > best) {
            best = fabs(fall);
            wanted = p;
        }
    }
    return wanted;
}

/* Least squares with bounds (Stark and Parker 1995), until the residual is below `enough`. */
static void fit_factors(double *residual, double enough) {
    pull *free[INPUTS];
    int count = 0;
    for (int round = 0; round < 4 * plan.pulls && count < plan.inputs; round++) {
        if (dot(residual, residual) < enough * enough || !(free[count] = most_wanted(residual)))
            return;
        count++;
        for (int blocking = 0; blocking >= 0;) {
            double change[INPUTS], length = 1.0;
            fit_free(free, count, residual, change);
            blocking = -1;
            for (int j = 0; j < count; j++) {
                const double end = change[j] > 0.0 ? free[j]->most : free[j]->least;
                if (fabs(end - free[j]->factor) < fabs(length * change[j])) {
                    length = (end - free[j]->factor) / change[j];
                    blocking = j;
                }
            }
            for (int j = 0; j < count; j++) {
                free[j]->factor += length * change[j];
                add(length * change[j], free[j]->slope, residual);
            }
            if (blocking >= 0) {
                pull *p = free[blocking];
                p->factor = change[blocking] > 0.0 ? p->most : p->least;
                free[blocking] = free[--count];
            }
        }
    }
}

/* The solver's residual is per node, and relative to the multipliers of the dynamics. An input's
 * slope adds up those of all the variables that it moves. */
static double worst_slope(int nodes) {
    double *residual = plan.cost.slope, multipliers = 1.0 + plan.cost.size, worst = 0.0;
    for (int k = 0; k < plan.inputs; k++) {
        double reach = 0.0;
        for (int i = 0; i < nodes; i++)
            for (int j = 0; j < NV; j++)
                reach += plan.probability[i] * fabs(plan.moves[i][j][k]) / v_scale[j];
        residual[k] /= reach * cost_scale[0];
        for (int p = 0; p < plan.pulls; p++)
            plan.pull[p].slope[k] /= reach * cost_scale[0];
    }
    for (int p = 0; p < plan.pulls; p++)
        add(plan.pull[p].factor, plan.pull[p].slope, residual);
    fit_factors(residual, 0.01 * plan.tolerance);
    for (int p = 0; p < plan.pulls; p++)
        multipliers += plan.pull[p].factor * plan.pull[p].size;
    for (int k = 0; k < plan.inputs; k++)
        worst = larger(worst, fabs(residual[k]) / (plan.tolerance * multipliers));
    return worst;
}

static int branch_of(const plant_result *result, int realisation) {
#if CRITICAL
    for (int branch = 0; branch < PLANT_REALISATIONS; branch++)
        if (result->kept[branch] == realisation)
            return branch;
#endif
    (void)result;
    return realisation;
}

residuals check_plan(plant_solver *solver, const told *given, const plant_result *result) {
    static plant_real x[NODES][NX], u[NODES][NU];
    int parent[NODES], realisation[NODES];
    double largest = 1.0;
    const int nodes = plant_plan(solver, x[0], u[0]);
    memset(&plan.cost, 0, sizeof plan.cost);
    memset(&plan.worst, 0, sizeof plan.worst);
    memset(plan.moves, 0, (size_t)nodes * sizeof plan.moves[0]);
    plan.inputs = plan.pulls = 0;
    plan.last = result->horizon - 1;
#if BATCH
    plan.overrun = result->overrun;
#endif
    for (int i = 0; i < nodes; i++) {
        plant_real probability;
        plant_node(solver, i, &parent[i], &realisation[i], &probability);
        plan.probability[i] = probability;
        plan.stage[i] = i ? plan.stage[parent[i]] + 1 : 0;
        const int inner = plan.stage[i] < result->horizon, held = plan.stage[i] >= MOVES;
        plan.input[i] = held ? plan.input[parent[i]] : plan.inputs;
        plan.inputs += inner && !held ? NU : 0;
        for (int j = 0; j < NX; j++)
            plan.v[i][j] = x[i][j];
        for (int j = 0; j < NU; j++) {
            plan.v[i][NX + j] = i ? plan.v[parent[i]][NS + j] : given->previous[j];
            plan.v[i][NS + j] = held || !inner ? plan.v[i][NX + j] : i ? u[i][j] : result->u[j];
            if (inner)
                plan.moves[i][NS + j][plan.input[i] + j] = 1.0;
        }
        for (int j = 0; j < NV; j++)
            largest = larger(largest, fabs(plan.v[i][j]) / v_scale[j]);
    }
    for (int stage = 0; stage <= PLANT_MAX_HORIZON; stage++)
        for (int j = 0; j < NP; j++)
            largest = larger(largest, fabs(given->parameters[stage][j]));
    plan.tolerance = given->settings.tolerance + OWN_INTEGRATOR * OTHER_STEPS + ROUNDING * largest;
    plan.worst.telling = given->settings.tolerance < 0.1 && !(plan.tolerance >= 0.1);
    if (!plan.worst.telling)
        return plan.worst;
    for (int i = 1; i < nodes; i++) {
        plant_target target;
        add_edge(given, parent[i], i, gains[realisation[i]]);
        if (plan.stage[i] < result->horizon)
            continue;
        plant_get_target(solver, branch_of(result, realisation[i]), &target);
        if (result->reason == PLANT_REASON_TAIL)
            add_unknown_end(i);
        else
            add_end(given, i, &target);
    }
    if (result->status == PLANT_SOLVED)
        plan.worst.slope = worst_slope(nodes);
    return plan.worst;
}
