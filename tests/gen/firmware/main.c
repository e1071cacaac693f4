#include <stdio.h>

#include "gauged_solver.h"
#include "pendulum_solver.h"

static unsigned char first[GAUGED_MEMORY_BYTES], second[PENDULUM_MEMORY_BYTES];

int main(void) {
    const double reading[] = {1.0}, state[] = {0.3, 0.0};
    gauged_solver *tank;
    pendulum_solver *arm;
    if (gauged_init(&tank, first, sizeof first) || pendulum_init(&arm, second, sizeof second))
        return 1;
    gauged_observe(tank, reading, NULL);
    printf("%s %s\n", gauged_status_text(gauged_step(tank, NULL, NULL)),
           pendulum_status_text(pendulum_step(arm, state, NULL)));
    return 0;
}
