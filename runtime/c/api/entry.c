/* The functions that must work on any CPU: the check before the first vector instruction, and the
 * texts that explain its outcome. */
#include "../control/control.h"

#if defined(__GNUC__) && defined(__x86_64__) && (defined(__AVX2__) || defined(FS_BUNDLED))
#define FS_ANY_CPU __attribute__((target("arch=x86-64,no-avx"), noinline))
#define FS_CPU_FITS fs_has_avx2()
#include <cpuid.h>

/* AVX2 and FMA, and a system that saves their registers. Not every compiler's library has a
 * __builtin_cpu_supports that works. */
FS_ANY_CPU static int fs_has_avx2(void) {
    const unsigned wanted = bit_FMA | bit_AVX | bit_OSXSAVE, saved = 6; /* XMM and YMM */
    unsigned last, a, b, c, d;
    __cpuid(0, last, b, c, d);
    __cpuid(1, a, b, c, d);
    if (last < 7 || (c & wanted) != wanted)
        return 0;
    __asm__ volatile("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
    if ((a & saved) != saved)
        return 0;
    __cpuid_count(7, 0, a, b, c, d);
    return (b & bit_AVX2) != 0;
}
#else
#define FS_ANY_CPU
#define FS_CPU_FITS 1
#endif

/* The solver relies on seeing NaN and infinity, and the model on its stated order of operations. */
#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__) ||           \
    defined(__ASSOCIATIVE_MATH__) || defined(__RECIPROCAL_MATH__) || defined(_M_FP_FAST)
#error "Fast or finite maths removes the solver's guards. Add -fno-fast-math after the other flags."
#endif
typedef char fs_constants_must_have_this_precision[sizeof 0.1 == sizeof(fs_real) ? 1 : -1];

/* For the flags that define no macro, such as clang's -fno-honor-nans. */
static int fs_maths_is_strict(void) {
    static const volatile fs_real given[] = {NAN, INFINITY, 1e20, FS_EITHER(49.0, 41.0)};
    const fs_real nan = given[0], infinity = given[1], large = given[2], divided = given[3];
    return nan != nan && isnan(nan) && isinf(infinity) && !isfinite(infinity) &&
           !fs_all_finite(1, &nan) && !fs_all_finite(1, &infinity) &&
           (divided + large) - large == 0.0 && divided / FS_EITHER(49.0, 41.0) == 1.0;
}

static FS_COMPACT fs_error fs_init_if_strict(fs_solver **solver, void *memory, size_t bytes) {
    return fs_maths_is_strict() ? fs_init(solver, memory, bytes) : FS_NAMED(UNSAFE_MATH);
}

FS_ANY_CPU fs_error FS_PUBLIC(init)(fs_solver **solver, void *memory, size_t bytes) {
    /* Called through a pointer, so that none of it is inlined ahead of the check. */
    fs_error (*volatile init)(fs_solver **, void *, size_t) = fs_init_if_strict;
    if (!solver || !memory)
        return FS_NAMED(BAD_ARGUMENT);
    *solver = NULL;
    return FS_CPU_FITS ? init(solver, memory, bytes) : FS_NAMED(UNSUPPORTED_CPU);
}

FS_ANY_CPU const char *FS_PUBLIC(error_text)(fs_error error) {
    switch (error) {
    case FS_NAMED(OK):
        return "no error";
    case FS_NAMED(BAD_ARGUMENT):
        return "an argument is null, not finite or out of range; nothing was changed";
    case FS_NAMED(SMALL_MEMORY):
        return "the memory is too small; give the header's MEMORY_BYTES";
    case FS_NAMED(UNSUPPORTED_CPU):
        return "this solver needs a CPU with AVX2 and FMA; build it on this CPU with the "
               "standalone back end";
    case FS_NAMED(UNSUPPORTED):
        return "this build does not offer that; generate with the default back end, and leave no "
               "solver out";
    case FS_NAMED(NO_CLOCK):
        return "a deadline needs a clock; call set_clock first";
    case FS_NAMED(NO_SOLUTION):
        return "there is no regular solution to start from; call it straight after a solved step, "
               "with the sensitivity horizon update";
    case FS_NAMED(UNSAFE_MATH):
        return "the solver was compiled with fast or finite maths, which removes its guards; add "
               "-fno-fast-math after the other flags";
    case FS_NAMED(NO_TARGET):
        return "no steady state with terminal ingredients was found for these parameters, so the "
               "last ones stay; check that the setpoint can be held within the limits";
    case FS_NAMED(DAMAGED_STATE):
        return "the saved state is damaged or cut short; restore an earlier one, or start afresh";
    case FS_NAMED(OTHER_SOLVER):
        return "the state was saved by another solver, or on another kind of processor; start "
               "afresh";
    }
    return "unknown error";
}

FS_ANY_CPU const char *FS_PUBLIC(status_text)(fs_status status) {
    switch (status) {
    case FS_NAMED(SOLVED):
        return "solved";
    case FS_NAMED(PATH_FOLLOWED):
        return "path_followed";
    case FS_NAMED(STOPPED_FEASIBLE):
        return "stopped_feasible";
    case FS_NAMED(STOPPED_INFEASIBLE):
        return "stopped_infeasible";
    case FS_NAMED(INFEASIBLE):
        return "infeasible";
    case FS_NAMED(ITERATION_LIMIT):
        return "iteration_limit";
    case FS_NAMED(STALLED):
        return "stalled";
    case FS_NAMED(NOT_MINIMUM):
        return "not_minimum";
    case FS_NAMED(MODEL_NAN):
        return "model_nan";
    case FS_NAMED(INVALID_STATE):
        return "invalid_state";
    case FS_NAMED(INACCURATE):
        return "inaccurate";
    }
    return "unknown";
}

FS_ANY_CPU const char *FS_PUBLIC(status_advice)(fs_status status) {
    const size_t count = sizeof fs_advice / sizeof fs_advice[0];
    return (size_t)status < count ? fs_advice[status] : "This is not a status.";
}
