/* Only in the shared library that Python loads: a clock, and whole jobs in one call each. */
#include <time.h>

#include "../control/control.h"

#if defined(_WIN32) && defined(__clang__)
#define FS_HOST __declspec(dllexport)
#else
#define FS_HOST __attribute__((visibility("default")))
#endif
#ifdef __APPLE__
#define FS_HOST_CLOCK CLOCK_UPTIME_RAW /* the other counts whole microseconds there */
#else
#define FS_HOST_CLOCK CLOCK_MONOTONIC /* on Windows from winpthreads, as the threads are */
#endif

FS_HOST fs_instant FS_PUBLIC(host_clock)(void *context) {
    struct timespec now;
    (void)context;
    clock_gettime(FS_HOST_CLOCK, &now);
    return (fs_instant)now.tv_sec * FS_EITHER(1, 1000000) +
           (fs_instant)now.tv_nsec / FS_EITHER(1e9, 1000);
}

typedef struct {
    fs_solver *solver;
    fs_real x[FS_NM];
    FS_PUBLIC(result) result;
    fs_real
        plan[]; /* the inputs of the inner nodes, the states of all, their z, and a free duration */
} fs_call;

/* The algebraic variables and a free duration. Returns how many numbers. */
static int fs_write_rest(const fs_solver *s, int moved, fs_real *to) {
    const int count = FS_NA > 0 ? FS_NA * fs_write_algebraics(s, moved, to) : 0;
    if (FS_DURATION)
        to[count] =
            fs_offset[FS_NI] +
            fs_scale[FS_NI] * (s->plan[0][FS_NI] + (moved ? s->work.qp.step[0].d[FS_NI] : 0.0));
    return count + FS_DURATION;
}

enum { FS_BY_FEEDBACK = 1, FS_FROM_ESTIMATE = 2 }; /* the bits of a mode */

/* Returns the bytes of the result and the plan that follows it. */
FS_HOST int FS_PUBLIC(host_step)(fs_call *call, int mode) {
    fs_solver *s = call->solver;
    const fs_real *state = mode & FS_FROM_ESTIMATE ? NULL : call->x;
    if (!fs_has_plan((mode & FS_BY_FEEDBACK ? FS_PUBLIC(feedback)
                                            : FS_PUBLIC(step))(s, state, &call->result)))
        return sizeof call->result;
    const int *first = s->ocp.tree.first + s->plan_horizon;
    fs_real *x = call->plan + first[0] * FS_NI, *z = x + first[1] * FS_NM;
    FS_PUBLIC(plan)(s, x, call->plan);
    z += fs_write_rest(s, 0, z);
    return (int)(sizeof call->result + sizeof(fs_real) * (size_t)(z - call->plan));
}

/* The same for the sensitivity just computed. */
FS_HOST int FS_PUBLIC(host_moved_algebraics)(const fs_solver *s, fs_real *z) {
    return fs_write_rest(s, 1, z);
}

#if FS_RETARGET
/* The slopes by a parameter that the terminal ingredients follow, from those this step to either
 * side. `room` is twice as large as the solver's memory. */
FS_HOST fs_error FS_PUBLIC(host_derivatives)(fs_solver *s, int parameter, fs_real step, void *room,
                                             fs_real *u, fs_real *objective) {
    FS_PUBLIC(target) *targets = (void *)((fs_target *)room + FS_NR);
    const fs_cause cause = {-1, parameter, step, targets};
    if (!fs_targets_beside(s, parameter, step, targets) ||
        !fs_targets_beside(s, parameter, -step, targets + FS_NR))
        return FS_NAMED(NO_TARGET);
    memcpy(room, s->ocp.target, sizeof s->ocp.target);
    const fs_error error = fs_differentiate(s, cause, u, objective);
    memcpy(s->ocp.target, room, sizeof s->ocp.target);
    return error;
}
#endif

typedef struct {
    int parent, realisation;
    fs_real probability;
} fs_listed_node;

/* Lists the nodes of the longest horizon, and returns how many. */
FS_HOST int FS_PUBLIC(host_nodes)(const fs_solver *s, fs_listed_node *nodes) {
    int i = 0;
    while (i < FS_MAX_NODES && FS_PUBLIC(node)(s, i, &nodes[i].parent, &nodes[i].realisation,
                                               &nodes[i].probability) == FS_NAMED(OK))
        i++;
    return i;
}

#if FS_THREADED
/* The threads beside the caller's. Returns 0 if they have started. */
FS_HOST int FS_PUBLIC(host_start_crew)(fs_thread_pool **pool, int threads) {
    *pool = fs_pool_start(threads - 1, sizeof(fs_model_work));
    return !*pool;
}

FS_HOST void FS_PUBLIC(host_stop_crew)(fs_thread_pool *pool) {
    fs_pool_stop(pool);
}

FS_HOST fs_error FS_PUBLIC(host_use_crew)(fs_solver *s, fs_thread_pool *pool) {
    s->ocp.tree.pool = pool;
    return FS_NAMED(OK);
}
#endif

/* The memory that a build with vectors needs, or one without, for the public header. */
FS_HOST size_t FS_PUBLIC(host_memory_bytes)(int vectors) {
    const size_t lanes = vectors ? FS_MOST_LANES : 1, padding = 128;
    size_t bytes = FS_PUBLIC(memory_bytes)() - sizeof(fs_model_work) +
                   fs_bytes_with_lanes(sizeof(fs_model_work), lanes, FS_VECTOR_GROUPS);
    bytes -= (size_t)((FS_MAX_NODES + FS_TAIL * FS_TAIL_WIDTH) * fs_packing_saves(lanes));
#if FS_SENSORS
    bytes += padding + FS_OBSERVER(bytes)(lanes) - FS_OBSERVER(bytes)(FS_LANES);
#endif
    return bytes + padding;
}
