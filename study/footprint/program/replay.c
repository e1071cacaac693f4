/* Repeats the calls that the host made, and times each sample by the emulator's clock.
 *
 * It reads and writes the host's files and prints nothing, so it is little larger than the solver.
 * calls.py has the other side of both files. */
#include "sizes.h"

#include "board.h"

enum { OPEN = 1, WRITE = 5, READ = 6, TO_READ = 1, TO_WRITE = 5 }; /* semihosting */
enum { STEP, OBSERVE, SET_PARAMETERS, SELECT_POINT, GET_TARGET, SET_ESTIMATE, RESET, APPLIED };
#define PAINT 0xA5

#if FS_SINGLE
typedef uint32_t instant;
#else
typedef double instant;
#endif

typedef struct {
    uint32_t spins, paint; /* turns of the known loop; bytes of stack to watch */
} orders;

typedef struct {
    int32_t function, number, count; /* that many reals follow */
} call;

typedef struct {
    uint64_t time, iteration; /* all of the sample, and its longest iteration */
    int32_t status, horizon;
    FS_PUBLIC(real) u[FS_NAMED(NU)];
} sample;

typedef struct {
    uint64_t spin, init, stack;
} totals;

/* Times within a sample leave out what passes between its calls. */
typedef struct {
    uint64_t origin;        /* the board's time, less the sample's */
    uint64_t began, before; /* the last iteration, and the one before it */
    uint64_t longest;
    int iterations;
    const int *counter; /* the solver's, during a step */
} stopwatch;

extern const size_t iterations_offset;

static unsigned char memory[FS_NAMED(MEMORY_BYTES)];
static FS_PUBLIC(result) result;
#if FS_SENSORS
static FS_PUBLIC(estimate) estimate;
#endif

static uint64_t longer(uint64_t a, uint64_t b) {
    return a > b ? a : b;
}

/* As the solver's clock, this is called several times in an iteration, and so sees where it ends.
 */
static instant look(void *context) {
    stopwatch *watch = context;
    if (watch->counter && *watch->counter != watch->iterations) {
        const uint64_t now = board_nanoseconds() - watch->origin;
        if (*watch->counter > watch->iterations && watch->iterations >= 0) {
            watch->longest = longer(watch->longest, now - watch->began);
            watch->before = watch->began;
            watch->began = now;
        }
        watch->iterations = *watch->counter;
    }
    return 0;
}

static int transfer(uintptr_t request, intptr_t file, void *data, size_t bytes) {
    return board_ask(request, (const uintptr_t[]){file, (uintptr_t)data, bytes}) == 0;
}

static intptr_t open_file(const char *name, uintptr_t length, uintptr_t mode) {
    const intptr_t file = board_ask(OPEN, (const uintptr_t[]){(uintptr_t)name, mode, length});
    if (file == -1)
        board_exit(BOARD_NO_FILE);
    return file;
}

/* Inlined, so that the stack is measured from the solver's own frames on. */
static inline __attribute__((always_inline)) int make(FS_PUBLIC(solver) * solver, call next,
                                                      const FS_PUBLIC(real) * values) {
    switch (next.function) {
    case STEP:
        FS_PUBLIC(step)(solver, next.count ? values : NULL, &result);
        return 0;
#if FS_SENSORS
    case OBSERVE:
        FS_PUBLIC(observe)(solver, values, &estimate);
        return 0;
    case SET_ESTIMATE:
        return FS_PUBLIC(set_estimate)(solver, values, values + FS_NAMED(NE));
#endif
    case SET_PARAMETERS:
        return FS_PUBLIC(set_parameters)(solver, values, next.number);
    case SELECT_POINT:
        return FS_PUBLIC(select_point)(solver, next.number);
    case GET_TARGET:
        FS_PUBLIC(get_target)(solver, next.number, NULL);
        return 0;
    case RESET:
        FS_PUBLIC(reset)(solver);
        return 0;
    case APPLIED:
        return FS_PUBLIC(set_previous_input)(solver, values);
    }
    return 1;
}

int main(void) {
    FS_PUBLIC(real)
    values[(FS_MAX_HORIZON + 3) * FS_NAMED(NP) + 2 * FS_NAMED(NX) + FS_NAMED(NU) + FS_SENSORS];
    FS_PUBLIC(solver) * solver;
    volatile unsigned char *top, *deepest;
    stopwatch watch = {0};
    uint64_t time = 0;
    orders given;
    totals total;
    call next;

    board_start();
    const intptr_t calls = open_file("calls", 5, TO_READ), out = open_file("counts", 6, TO_WRITE);
    transfer(READ, calls, &given, sizeof given);
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (deepest = top; deepest > top - given.paint;)
        *--deepest = PAINT;

    total.spin = board_nanoseconds();
    board_spin(given.spins);
    total.init = board_nanoseconds();
    total.spin = total.init - total.spin;
    if (FS_PUBLIC(init)(&solver, memory, sizeof memory))
        board_exit(BOARD_REFUSED);
    total.init = board_nanoseconds() - total.init;
    FS_PUBLIC(set_clock)(solver, look, &watch);

    while (transfer(READ, calls, &next, sizeof next)) {
        transfer(READ, calls, values, next.count * sizeof values[0]);
        watch.counter = next.function == STEP ? (int *)((char *)solver + iterations_offset) : NULL;
        watch.iterations = -1; /* a step first reads its clock, and then clears its counter */
        watch.origin = board_nanoseconds() - time;
        if (make(solver, next, values))
            board_exit(BOARD_REFUSED);
        time = board_nanoseconds() - watch.origin;
        if (next.function == STEP) {
            /* What follows the last iteration is a part of it. */
            sample done = {time,
                           longer(watch.longest, time - watch.before),
                           result.status,
                           result.horizon,
                           {0}};
            for (int i = 0; i < FS_NAMED(NU); i++)
                done.u[i] = result.u[i];
            transfer(WRITE, out, &done, sizeof done);
        }
        if (next.function == STEP || next.function == RESET || next.function == APPLIED)
            time = watch.began = watch.before = watch.longest = 0;
    }

    while (deepest < top && *deepest == PAINT)
        deepest++;
    total.stack = (uint64_t)(top - deepest);
    transfer(WRITE, out, &total, sizeof total);
    board_exit(BOARD_DONE);
    return 0;
}
