/* What the soak's loop and its check share. They know the solver by its public header alone. */
#ifndef SOAK_H
#define SOAK_H

#include <float.h>
#include <math.h>

#include "plant_solver.h"
#include "random_plant.h"

enum { NX = PLANT_NX, NU = PLANT_NU, NP = PLANT_NP, NODES = PLANT_MAX_NODES };
enum { NS = NX + NU, NV = NS + NU }; /* v is x, the previous u, and u */
enum { GOAL, LOAD, GAIN, LENGTH, DATA };
enum { COST = NX, FIRST_LIMIT, EDGE_VALUES = FIRST_LIMIT + LIMITS };

#define SINGLE (sizeof(plant_real) == sizeof(float))

/* Each input's limit comes first, followed by that on its change. A hard one's price is infinite.
 */
typedef struct {
    double index, lower, upper, zero, unit, scale, linear, quadratic;
} limit;

/* What the solver has been told. */
typedef struct {
    plant_settings settings;
    limit limits[LIMITS];
    plant_real parameters[PLANT_MAX_HORIZON + 1][NP], previous[NU];
} told;

typedef struct {
    double value, slope[NV];
} sloped;

/* The plant's functions, as CasADi generated them. */
void evaluate_edge(const double *v, const double *data, sloped *values);

/* Each as a share of what the tolerance and rounding allow. */
typedef struct {
    double defect, violation, slope;
    int telling; /* 0 where the tolerance or rounding would allow anything */
    int spread;  /* behind a delay, each branch starts from its own state, which is not public */
} residuals;

/* Those of the solver's last plan. The slope is computed only for a plan that is called solved. */
residuals check_plan(plant_solver *solver, const told *given, const plant_result *result);

#endif
