/* Only in the shared library that Python loads: a clock, and whole jobs in one call each. */
#include <time.h>

#include "../sample/sample.h"

#define FS_HOST __attribute__((visibility("default")))

FS_HOST double FS_PUBLIC(host_clock)(void *context) {
    struct timespec now;
    (void)context;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

typedef struct {
    fs_solver *solver;
    double x[FS_NM];
    FS_PUBLIC(result) result;
    double plan[]; /* the inputs of the inner nodes, the states of all, and their z */
} fs_call;

/* Returns the bytes of the result and the plan that follows it. */
FS_HOST int FS_PUBLIC(host_step)(fs_call *call, int feedback) {
    fs_solver *s = call->solver;
    if (!fs_has_plan((feedback ? FS_PUBLIC(feedback) : FS_PUBLIC(step))(s, call->x, &call->result)))
        return sizeof call->result;
    double *x = call->plan + s->nlp.tree.inner * FS_NU, *z = x + s->nlp.tree.nodes * FS_NM;
    FS_PUBLIC(plan)(s, x, call->plan);
    if (FS_NA > 0)
        z += FS_NA * FS_PUBLIC(plan_algebraics)(s, z);
    return (int)(sizeof call->result + sizeof(double) * (size_t)(z - call->plan));
}

/* The algebraic variables of the sensitivity just computed. Returns how many numbers. */
FS_HOST int FS_PUBLIC(host_moved_algebraics)(const fs_solver *s, double *z) {
    return FS_NA * fs_write_algebraics(s, 1, z);
}

typedef struct {
    int parent, realisation;
    double probability;
} fs_listed_node;

/* Lists the nodes of the longest horizon, and returns how many. */
FS_HOST int FS_PUBLIC(host_nodes)(const fs_solver *s, fs_listed_node *nodes) {
    int i = 0;
    while (i < FS_MAX_NODES && FS_PUBLIC(node)(s, i, &nodes[i].parent, &nodes[i].realisation,
                                               &nodes[i].probability) == FS_NAMED(OK))
        i++;
    return i;
}

/* The memory that a build with vectors needs, or one without, for the public header. */
FS_HOST size_t FS_PUBLIC(host_memory_bytes)(int vectors) {
    const size_t per_lane = sizeof(fs_work) / FS_LANES, padding = 128;
    return FS_PUBLIC(memory_bytes)() - sizeof(fs_work) + (vectors ? FS_MOST_LANES : 1) * per_lane +
           padding;
}
