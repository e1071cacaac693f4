/* A solver on a simulator's clock: when it samples, and how it is saved and restored.
 *
 * A sample is taken at the first communication point from its time on, with the values set there,
 * and its results hold until the next. A simulator may read them before it steps, and then set
 * other values. So until the step, a sample is a trial that can be taken back. */
#ifndef FS_FMU_UNIT_H
#define FS_FMU_UNIT_H

#include <float.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "fmu_plant.h"

typedef FS_PUBLIC(real) fs_number;

#define FS_ALIGNMENT 64     /* so that the solver lies alike in every instance's memory */
#define FS_TIME_SLACK 1e-6  /* of a sample, for the rounding in a simulator's sum of steps */
#define FS_MOST_SKIPPED 1e7 /* samples in one step; more means a wrong unit of time */

enum {
    FS_PARAMETERS = FS_NAMED(NP),
    FS_ROWS = FS_PREVIEWED ? FS_NAMED(MAX_HORIZON) + 1 : 1,
    FS_ESTIMATES = FS_SENSORS ? FS_NAMED(NX) + FS_DRIFTING : 0,
    /* The value references of the reals: what is measured, and from these on, the rest. */
    FS_AT_PARAMETERS = FS_SENSORS ? FS_SENSORS : FS_NAMED(NX),
    FS_AT_PREVIEWS = FS_AT_PARAMETERS + FS_PARAMETERS,
    FS_AT_PERIOD = FS_AT_PREVIEWS + FS_ROWS * FS_PREVIEWED,
    FS_AT_INPUTS,
    FS_AT_ESTIMATES = FS_AT_INPUTS + FS_NAMED(NU),
    FS_AT_TIME = FS_AT_ESTIMATES + FS_ESTIMATES,
    FS_REALS
};
enum { FS_AT_STATUS, FS_AT_HORIZON, FS_AT_ESTIMATE_STATUS, FS_INTEGERS = FS_SENSORS ? 3 : 2 };

typedef enum { FS_INSTANTIATED = 1, FS_INITIALISING = 2, FS_RUNNING = 4, FS_ENDED = 8 } fs_phase;

/* With the solver's memory, this is the whole state. */
typedef struct {
    double real[FS_REALS]; /* NaN in a preview that was not set */
    double start_time;
    double passed; /* samples, whether taken or skipped */
    int integer[FS_AT_ESTIMATE_STATUS + 1];
    fs_phase phase;
    int measured; /* whether something measured was set since the last step */
    int retuned;  /* whether the solver has yet to be given the parameters */
} fs_values;

typedef struct {
    fs_values values;
    FS_PUBLIC(solver) * solver;
    size_t bytes;
    unsigned char *block, *memory;
    unsigned char *fresh;  /* the memory after init */
    unsigned char *before; /* the memory before the trial */
    int on_trial;
    fs_number table[FS_ROWS * FS_PARAMETERS + 1];
#if FS_SENSORS
    FS_PUBLIC(estimate) estimate;
#endif
} fs_unit;

static void fs_restart(fs_unit *unit) {
    fs_values *values = memset(&unit->values, 0, sizeof unit->values);
    memcpy(values->real, fs_start_values, sizeof fs_start_values);
    for (int i = FS_AT_PREVIEWS; i < FS_AT_PERIOD; i++)
        values->real[i] = NAN;
    values->phase = FS_INSTANTIATED;
    values->measured = values->retuned = 1;
    unit->on_trial = 0;
    memcpy(unit->memory, unit->fresh, unit->bytes);
}

/* Returns what went wrong, or NULL. Either way, the block is the caller's to free. */
static const char *fs_make_unit(fs_unit *unit) {
    const size_t bytes = (FS_PUBLIC(memory_bytes)() / FS_ALIGNMENT + 1) * FS_ALIGNMENT;
    if (!(unit->block = calloc(3 * bytes + FS_ALIGNMENT, 1)))
        return "there is not enough memory";
    unit->bytes = bytes;
    unit->memory = unit->block + FS_ALIGNMENT - (uintptr_t)unit->block % FS_ALIGNMENT;
    unit->fresh = unit->memory + bytes;
    unit->before = unit->fresh + bytes;
    const FS_PUBLIC(error) error = FS_PUBLIC(init)(&unit->solver, unit->memory, bytes);
    if (error != FS_NAMED(OK))
        return FS_PUBLIC(error_text)(error);
    memcpy(unit->fresh, unit->memory, bytes);
    fs_restart(unit);
    return NULL;
}

/* ---- Sampling ---- */

static double fs_slack(const fs_values *values, double time) {
    return FS_TIME_SLACK * values->real[FS_AT_PERIOD] + 4.0 * DBL_EPSILON * fabs(time);
}

/* How many samples have come by this time, and not yet passed. */
static double fs_due(const fs_values *values, double time) {
    const double elapsed = time - values->start_time + fs_slack(values, time);
    return floor(elapsed / values->real[FS_AT_PERIOD]) + 1.0 - values->passed;
}

/* The value in force. For a preview, that is the last one set up to its stage. */
static double fs_settable(const fs_values *values, int reference) {
    if (reference < FS_AT_PREVIEWS)
        return values->real[reference];
    for (int at = reference; at >= FS_AT_PREVIEWS; at -= FS_PREVIEWED)
        if (!isnan(values->real[at]))
            return values->real[at];
    const int column = (reference - FS_AT_PREVIEWS) % (FS_PREVIEWED + !FS_PREVIEWED);
    return values->real[FS_AT_PARAMETERS + fs_previewed[column]];
}

static void fs_give_parameters(fs_unit *unit) {
    const fs_values *values = &unit->values;
    for (int row = 0; row < FS_ROWS; row++) {
        fs_number *stage = unit->table + row * FS_PARAMETERS;
        for (int j = 0; j < FS_PARAMETERS; j++)
            stage[j] = (fs_number)values->real[FS_AT_PARAMETERS + j];
        for (int k = 0; k < FS_PREVIEWED; k++)
            stage[fs_previewed[k]] =
                (fs_number)fs_settable(values, FS_AT_PREVIEWS + row * FS_PREVIEWED + k);
    }
    FS_PUBLIC(set_parameters)(unit->solver, unit->table, FS_ROWS); /* checked when they were set */
}

#if FS_SENSORS
static void fs_observe(fs_unit *unit, const fs_number *readings) {
    double *estimates = unit->values.real + FS_AT_ESTIMATES;
    unit->values.integer[FS_AT_ESTIMATE_STATUS] =
        (int)FS_PUBLIC(observe)(unit->solver, readings, &unit->estimate);
    for (int j = 0; j < FS_NAMED(NX); j++)
        estimates[j] = unit->estimate.x[j];
#if FS_DRIFTING
    for (int j = 0; j < FS_DRIFTING; j++)
        estimates[FS_NAMED(NX) + j] = unit->estimate.parameters[j];
#endif
}
#endif

/* Takes the last sample that is due. The plant had the old input during those before it. */
static void fs_sample(fs_unit *unit) {
    fs_values *values = &unit->values;
    fs_number measured[FS_AT_PARAMETERS];
    FS_PUBLIC(result) result;
    for (double left = fs_due(values, values->real[FS_AT_TIME]); left > 1.0; left--)
        FS_PUBLIC(skip)(unit->solver);
    if (values->retuned)
        fs_give_parameters(unit);
    for (int j = 0; j < FS_AT_PARAMETERS; j++)
        measured[j] = (fs_number)values->real[j];
#if FS_SENSORS
    fs_observe(unit, measured);
#endif
    if (FS_PUBLIC(step)(unit->solver, FS_SENSORS ? NULL : measured, &result) ==
        FS_NAMED(INVALID_STATE))
        FS_PUBLIC(skip)(unit->solver); /* the state was refused, but its time has passed */
    for (int j = 0; j < FS_NAMED(NU); j++)
        values->real[FS_AT_INPUTS + j] = result.u[j];
    values->integer[FS_AT_STATUS] = result.status;
    values->integer[FS_AT_HORIZON] = result.horizon;
}

/* Before a result is read. With nothing measured since the last step, the old results hold. */
static void fs_try_sample(fs_unit *unit) {
    const fs_values *values = &unit->values;
    if (unit->on_trial || !values->measured || values->phase == FS_ENDED ||
        fs_due(values, values->real[FS_AT_TIME]) < 1.0)
        return;
    memcpy(unit->before, unit->memory, unit->bytes);
    fs_sample(unit);
    unit->on_trial = 1;
}

static void fs_take_back(fs_unit *unit) {
    if (unit->on_trial)
        memcpy(unit->memory, unit->before, unit->bytes);
    unit->on_trial = 0;
}

static void fs_set(fs_unit *unit, int reference, double value) {
    fs_values *values = &unit->values;
    if (memcmp(&values->real[reference], &value, sizeof value)) {
        fs_take_back(unit);
        values->real[reference] = value;
        values->retuned |= reference >= FS_AT_PARAMETERS;
    }
    values->measured |= reference < FS_AT_PARAMETERS;
}

/* A step from one communication point to the next. Returns how many samples passed at the first. */
static double fs_advance(fs_unit *unit, double from, double to) {
    fs_values *values = &unit->values;
    const double due = fs_due(values, from);
    if (due != fs_due(values, values->real[FS_AT_TIME]))
        fs_take_back(unit);
    values->real[FS_AT_TIME] = from;
    if (due >= 1.0) {
        if (!unit->on_trial)
            fs_sample(unit);
        values->passed += due;
        values->retuned = 0;
    }
    values->real[FS_AT_TIME] = to;
    values->measured = unit->on_trial = 0;
    return due;
}

/* ---- Saving and restoring ---- */

/* The solver is saved as how far each word has moved since init. Added to the memory of another
 * instance, even in another process, that gives the same numbers and that instance's pointers. */
typedef struct {
    uint64_t checksum; /* of all that follows; only in a serialised state */
    char guid[sizeof FS_GUID];
    fs_values values;
    uintptr_t moved[];
} fs_saved;

static size_t fs_saved_bytes(const fs_unit *unit) {
    return sizeof(fs_saved) + unit->bytes;
}

static void fs_save(const fs_unit *unit, fs_saved *saved) {
    const unsigned char *memory = unit->on_trial ? unit->before : unit->memory;
    memcpy(saved->guid, FS_GUID, sizeof FS_GUID);
    saved->values = unit->values;
    for (size_t i = 0; i < unit->bytes / sizeof(uintptr_t); i++) {
        uintptr_t now, fresh;
        memcpy(&now, memory + i * sizeof now, sizeof now);
        memcpy(&fresh, unit->fresh + i * sizeof fresh, sizeof fresh);
        saved->moved[i] = now - fresh;
    }
}

static void fs_restore(fs_unit *unit, const fs_saved *saved) {
    unit->values = saved->values;
    unit->on_trial = 0;
    for (size_t i = 0; i < unit->bytes / sizeof(uintptr_t); i++) {
        uintptr_t word;
        memcpy(&word, unit->fresh + i * sizeof word, sizeof word);
        word += saved->moved[i];
        memcpy(unit->memory + i * sizeof word, &word, sizeof word);
    }
}

/* FNV-1a. */
static uint64_t fs_checksum(const fs_unit *unit, const fs_saved *saved) {
    uint64_t sum = UINT64_C(0xcbf29ce484222325);
    for (size_t i = sizeof saved->checksum; i < fs_saved_bytes(unit); i++)
        sum = (sum ^ ((const unsigned char *)saved)[i]) * UINT64_C(0x100000001b3);
    return sum;
}

#endif
