/* The functions of FMI 2.0 for co-simulation. One that returns fmi2Error has changed nothing. */
#include <stdarg.h>
#include <stdio.h>

#include "fmu_unit.h"

/* A tool that compiles these sources brings the standard's headers, and may rename the functions.
 */
#if defined(FS_HOSTED)
#define FS_OWN_DECLARATIONS
#elif defined(__has_include)
#if !__has_include("fmi2Functions.h")
#define FS_OWN_DECLARATIONS
#endif
#endif
#ifdef FS_OWN_DECLARATIONS
#include "fmu_declarations.h"
#else
#include "fmi2Functions.h"
#endif

#define FS_ANY_PHASE (FS_INSTANTIATED | FS_INITIALISING | FS_RUNNING | FS_ENDED)

typedef struct {
    fs_unit unit;
    fmi2CallbackLogger logger;
    fmi2ComponentEnvironment environment;
    int told_status, told_estimate, told_skipping; /* so that a lasting fault is logged once */
    char name[];
} fs_instance;

/* ---- Messages ---- */

/* Only warnings and errors are logged, so all are, whether debug logging is on or not. */
static void fs_tell(fmi2CallbackLogger logger, fmi2ComponentEnvironment environment,
                    fmi2String name, fmi2Status status, const char *text) {
    char format[1024];
    size_t length = 0;
    for (; *text && length + 2 < sizeof format; text++) {
        if (*text == '%')
            format[length++] = '%';
        format[length++] = *text;
    }
    format[length] = '\0';
    if (logger)
        logger(environment, name, status,
               status == fmi2Warning ? "logStatusWarning" : "logStatusError", format);
}

static fmi2Status fs_report(const fs_instance *instance, fmi2Status status, const char *format,
                            ...) {
    char text[512];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    if (instance)
        fs_tell(instance->logger, instance->environment, instance->name, status, text);
    return status;
}

/* Whether a function may be called now, and was given the pointers that it needs. */
static int fs_allowed(const fs_instance *instance, const char *function, int phases, int given) {
    if (instance && !(instance->unit.values.phase & phases))
        fs_report(instance, fmi2Error, "%s is out of the standard's order of calls.", function);
    else if (instance && !given)
        fs_report(instance, fmi2Error, "%s was given a null pointer.", function);
    else
        return instance != NULL;
    return 0;
}

/* The same for one that takes references below `count`, and a value for each. */
static int fs_known(const fs_instance *instance, const char *function, int phases,
                    const fmi2ValueReference vr[], size_t nvr, const void *values, unsigned count) {
    if (!fs_allowed(instance, function, phases, !nvr || (vr && values)))
        return 0;
    for (size_t i = 0; i < nvr; i++)
        if (vr[i] >= count) {
            fs_report(instance, fmi2Error, "%s cannot take the value reference %u.", function,
                      vr[i]);
            return 0;
        }
    return 1;
}

/* A failed sample is no failed step: the simulation goes on under the safe input. */
static fmi2Status fs_judge_sample(fs_instance *instance, double time, double passed) {
    const int *outcome = instance->unit.values.integer;
    const FS_PUBLIC(status) status = (FS_PUBLIC(status))outcome[FS_AT_STATUS];
    const int failed = status >= FS_NAMED(INFEASIBLE), skipping = passed > 1.0;
#if FS_SENSORS
    const int lost = outcome[FS_AT_ESTIMATE_STATUS] == FS_NAMED(ESTIMATE_FAILED);
#else
    const int lost = 0;
#endif
    if (skipping && !instance->told_skipping)
        fs_report(instance, fmi2Warning,
                  "At time %g, %g sample(s) had passed within one step, under the old input. Take "
                  "steps of at most %g.",
                  time, passed - 1.0, instance->unit.values.real[FS_AT_PERIOD]);
    if (lost && !instance->told_estimate)
        fs_report(instance, fmi2Warning,
                  "At time %g, the estimate failed and is a prediction. Check the measurements.",
                  time);
    if (failed && (int)status != instance->told_status)
        fs_report(instance, fmi2Warning,
                  "At time %g, the status is %s and the input the safe one. %s", time,
                  FS_PUBLIC(status_text)(status), FS_PUBLIC(status_advice)(status));
    instance->told_skipping |= skipping;
    instance->told_estimate = lost;
    instance->told_status = (int)status;
    return failed || lost || skipping ? fmi2Warning : fmi2OK;
}

/* ---- An instance's life ---- */

FMI2_Export const char *fmi2GetTypesPlatform(void) {
    return "default";
}

FMI2_Export const char *fmi2GetVersion(void) {
    return "2.0";
}

FMI2_Export fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean on, size_t count,
                                           const fmi2String categories[]) {
    (void)on, (void)count, (void)categories;
    return c ? fmi2OK : fmi2Error;
}

FMI2_Export void fmi2FreeInstance(fmi2Component c) {
    fs_instance *instance = c;
    if (!instance)
        return;
    FS_PUBLIC(release)(instance->unit.solver);
    free(instance->unit.block);
    free(instance);
}

FMI2_Export fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid,
                                          fmi2String resources,
                                          const fmi2CallbackFunctions *functions,
                                          fmi2Boolean visible, fmi2Boolean logging) {
    fs_instance *instance = NULL;
    const char *fault;
    (void)resources, (void)visible, (void)logging;
    if (!functions || !name)
        return NULL;
    if (type != fmi2CoSimulation)
        fault = "this FMU is for co-simulation only";
    else if (!guid || strcmp(guid, FS_GUID))
        fault = "the model description is that of another export; import the FMU again";
    else if (!(instance = calloc(1, sizeof *instance + strlen(name) + 1)))
        fault = "there is not enough memory";
    else
        fault = fs_make_unit(&instance->unit);
    if (fault) {
        fs_tell(functions->logger, functions->componentEnvironment, name, fmi2Error, fault);
        fmi2FreeInstance(instance);
        return NULL;
    }
    memcpy(instance->name, name, strlen(name));
    instance->logger = functions->logger;
    instance->environment = functions->componentEnvironment;
    return instance;
}

FMI2_Export fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance,
                                           fmi2Real tolerance, fmi2Real start, fmi2Boolean has_stop,
                                           fmi2Real stop) {
    fs_instance *instance = c;
    (void)has_tolerance, (void)tolerance, (void)has_stop, (void)stop;
    if (!fs_allowed(instance, "fmi2SetupExperiment", FS_INSTANTIATED, 1))
        return fmi2Error;
    if (!isfinite(start))
        return fs_report(instance, fmi2Error, "The start time must be finite.");
    instance->unit.values.start_time = instance->unit.values.real[FS_AT_TIME] = start;
    return fmi2OK;
}

static fmi2Status fs_move_on(fs_instance *instance, const char *function, int from, fs_phase to) {
    if (!fs_allowed(instance, function, from, 1))
        return fmi2Error;
    instance->unit.values.phase = to;
    return fmi2OK;
}

FMI2_Export fmi2Status fmi2EnterInitializationMode(fmi2Component c) {
    return fs_move_on(c, "fmi2EnterInitializationMode", FS_INSTANTIATED, FS_INITIALISING);
}

FMI2_Export fmi2Status fmi2ExitInitializationMode(fmi2Component c) {
    return fs_move_on(c, "fmi2ExitInitializationMode", FS_INITIALISING, FS_RUNNING);
}

FMI2_Export fmi2Status fmi2Terminate(fmi2Component c) {
    fs_instance *instance = c;
    if (instance && instance->unit.values.phase == FS_RUNNING)
        fs_try_sample(&instance->unit); /* for the results at the final time */
    return fs_move_on(c, "fmi2Terminate", FS_ANY_PHASE, FS_ENDED);
}

FMI2_Export fmi2Status fmi2Reset(fmi2Component c) {
    fs_instance *instance = c;
    if (!instance)
        return fmi2Error;
    fs_restart(&instance->unit);
    instance->told_status = instance->told_estimate = instance->told_skipping = 0;
    return fmi2OK;
}

FMI2_Export fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time, fmi2Real step,
                                  fmi2Boolean no_way_back) {
    fs_instance *instance = c;
    (void)no_way_back;
    if (!fs_allowed(instance, "fmi2DoStep", FS_RUNNING, 1))
        return fmi2Error;
    const fs_values *values = &instance->unit.values;
    const double now = values->real[FS_AT_TIME];
    if (!(step >= 0.0 && time >= now - fs_slack(values, now)))
        return fs_report(
            instance, fmi2Error,
            "A step of %g from time %g does not lead on from %g. To go back, restore a "
            "saved state.",
            step, time, now);
    if (!(fs_due(values, time + step) <= FS_MOST_SKIPPED))
        return fs_report(instance, fmi2Error,
                         "A step to time %g spans too many samples of %g. Check the unit of time.",
                         time + step, values->real[FS_AT_PERIOD]);
    if (step == 0.0) /* some simulators settle an event so */
        return fmi2OK;
    const double passed = fs_advance(&instance->unit, time, time + step);
    return passed >= 1.0 ? fs_judge_sample(instance, time, passed) : fmi2OK;
}

/* ---- Values ---- */

FMI2_Export fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference vr[], size_t nvr,
                                   fmi2Real value[]) {
    fs_instance *instance = c;
    if (!fs_known(instance, "fmi2GetReal", FS_ANY_PHASE, vr, nvr, value, FS_REALS))
        return fmi2Error;
    const fs_values *values = &instance->unit.values;
    for (size_t i = 0; i < nvr; i++) {
        const int at = (int)vr[i];
        if (at >= FS_AT_INPUTS && at < FS_AT_TIME)
            fs_try_sample(&instance->unit);
        value[i] = at < FS_AT_PERIOD ? fs_settable(values, at) : values->real[at];
    }
    return fmi2OK;
}

FMI2_Export fmi2Status fmi2GetInteger(fmi2Component c, const fmi2ValueReference vr[], size_t nvr,
                                      fmi2Integer value[]) {
    fs_instance *instance = c;
    if (!fs_known(instance, "fmi2GetInteger", FS_ANY_PHASE, vr, nvr, value, FS_INTEGERS))
        return fmi2Error;
    for (size_t i = 0; i < nvr; i++) {
        fs_try_sample(&instance->unit);
        value[i] = instance->unit.values.integer[vr[i]];
    }
    return fmi2OK;
}

/* Why a real cannot take this value, or NULL. What is measured may be anything. */
static const char *fs_objection(const fs_values *values, int at, double value) {
    if (at == FS_AT_PERIOD && values->phase == FS_RUNNING && value != values->real[at])
        return "is fixed once the simulation runs";
    if (at == FS_AT_PERIOD)
        return isfinite(value) && value > 0.0 ? NULL : "must be finite and above zero";
    if (at < FS_AT_PARAMETERS || isfinite((fs_number)value) ||
        (at >= FS_AT_PREVIEWS && isnan(value)))
        return NULL;
    return "must be finite";
}

FMI2_Export fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference vr[], size_t nvr,
                                   const fmi2Real value[]) {
    fs_instance *instance = c;
    if (!fs_known(instance, "fmi2SetReal", FS_ANY_PHASE & ~FS_ENDED, vr, nvr, value, FS_AT_INPUTS))
        return fmi2Error;
    for (size_t i = 0; i < nvr; i++) {
        const char *objection = fs_objection(&instance->unit.values, (int)vr[i], value[i]);
        if (objection) /* the simulator puts the variable's name in place of #r...# */
            return fs_report(instance, fmi2Error, "#r%u# %s; got %g.", vr[i], objection, value[i]);
    }
    for (size_t i = 0; i < nvr; i++)
        fs_set(&instance->unit, (int)vr[i], value[i]);
    return fmi2OK;
}

/* There is no such variable, so only an empty list is right. */
#define FS_NO_VARIABLES(function, type)                                                            \
    FMI2_Export fmi2Status function(fmi2Component c, const fmi2ValueReference vr[], size_t nvr,    \
                                    type value[]) {                                                \
        return fs_known(c, #function, FS_ANY_PHASE, vr, nvr, value, 0) ? fmi2OK : fmi2Error;       \
    }
FS_NO_VARIABLES(fmi2SetInteger, const fmi2Integer)
FS_NO_VARIABLES(fmi2GetBoolean, fmi2Boolean)
FS_NO_VARIABLES(fmi2SetBoolean, const fmi2Boolean)
FS_NO_VARIABLES(fmi2GetString, fmi2String)
FS_NO_VARIABLES(fmi2SetString, const fmi2String)

/* ---- Saved states ---- */

static fs_saved *fs_new_state(const fs_instance *instance) {
    fs_saved *saved = calloc(1, fs_saved_bytes(&instance->unit));
    if (!saved)
        fs_report(instance, fmi2Error, "There is not enough memory to save the state.");
    return saved;
}

FMI2_Export fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *state) {
    fs_instance *instance = c;
    if (!fs_allowed(instance, "fmi2GetFMUstate", FS_ANY_PHASE, state != NULL) ||
        (!*state && !(*state = fs_new_state(instance))))
        return fmi2Error;
    fs_save(&instance->unit, *state);
    return fmi2OK;
}

FMI2_Export fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate state) {
    fs_instance *instance = c;
    if (!fs_allowed(instance, "fmi2SetFMUstate", FS_ANY_PHASE, state != NULL))
        return fmi2Error;
    if (memcmp(((const fs_saved *)state)->guid, FS_GUID, sizeof FS_GUID))
        return fs_report(instance, fmi2Error, "The state was saved by another FMU.");
    fs_restore(&instance->unit, state);
    return fmi2OK;
}

FMI2_Export fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *state) {
    if (state) {
        free(*state);
        *state = NULL;
    }
    return c ? fmi2OK : fmi2Error;
}

FMI2_Export fmi2Status fmi2SerializedFMUstateSize(fmi2Component c, fmi2FMUstate state,
                                                  size_t *size) {
    const fs_instance *instance = c;
    if (!fs_allowed(instance, "fmi2SerializedFMUstateSize", FS_ANY_PHASE, state && size))
        return fmi2Error;
    *size = fs_saved_bytes(&instance->unit);
    return fmi2OK;
}

FMI2_Export fmi2Status fmi2SerializeFMUstate(fmi2Component c, fmi2FMUstate state, fmi2Byte bytes[],
                                             size_t size) {
    const fs_instance *instance = c;
    if (!fs_allowed(instance, "fmi2SerializeFMUstate", FS_ANY_PHASE, state && bytes))
        return fmi2Error;
    if (size < fs_saved_bytes(&instance->unit))
        return fs_report(instance, fmi2Error, "The state needs fmi2SerializedFMUstateSize bytes.");
    const uint64_t checksum = fs_checksum(&instance->unit, state);
    memcpy(bytes, state, fs_saved_bytes(&instance->unit));
    memcpy(bytes, &checksum, sizeof checksum);
    return fmi2OK;
}

FMI2_Export fmi2Status fmi2DeSerializeFMUstate(fmi2Component c, const fmi2Byte bytes[], size_t size,
                                               fmi2FMUstate *state) {
    const fs_instance *instance = c;
    fs_saved *saved;
    if (!fs_allowed(instance, "fmi2DeSerializeFMUstate", FS_ANY_PHASE, bytes && state) ||
        !(saved = fs_new_state(instance)))
        return fmi2Error;
    if (size == fs_saved_bytes(&instance->unit))
        memcpy(saved, bytes, size);
    if (memcmp(saved->guid, FS_GUID, sizeof FS_GUID) ||
        saved->checksum != fs_checksum(&instance->unit, saved)) {
        free(saved);
        return fs_report(instance, fmi2Error, "The state is damaged, or that of another FMU.");
    }
    *state = saved;
    return fmi2OK;
}

/* ---- What the description does not offer, but the standard wants present ---- */

static fmi2Status fs_not_offered(const fs_instance *instance, const char *function) {
    return fs_report(instance, fmi2Error, "This FMU does not offer %s.", function);
}

FMI2_Export fmi2Status fmi2GetDirectionalDerivative(fmi2Component c,
                                                    const fmi2ValueReference unknown[],
                                                    size_t unknowns,
                                                    const fmi2ValueReference known[], size_t knowns,
                                                    const fmi2Real seed[], fmi2Real slope[]) {
    (void)unknown, (void)unknowns, (void)known, (void)knowns, (void)seed, (void)slope;
    return fs_not_offered(c, "fmi2GetDirectionalDerivative");
}

FMI2_Export fmi2Status fmi2SetRealInputDerivatives(fmi2Component c, const fmi2ValueReference vr[],
                                                   size_t nvr, const fmi2Integer order[],
                                                   const fmi2Real value[]) {
    (void)vr, (void)order, (void)value;
    return nvr ? fs_not_offered(c, "fmi2SetRealInputDerivatives") : fmi2OK;
}

FMI2_Export fmi2Status fmi2GetRealOutputDerivatives(fmi2Component c, const fmi2ValueReference vr[],
                                                    size_t nvr, const fmi2Integer order[],
                                                    fmi2Real value[]) {
    (void)vr, (void)order, (void)value;
    return nvr ? fs_not_offered(c, "fmi2GetRealOutputDerivatives") : fmi2OK;
}

FMI2_Export fmi2Status fmi2CancelStep(fmi2Component c) {
    return fs_not_offered(c, "fmi2CancelStep");
}

/* A step always ends where it should. fmi2Discard is the standard's answer for "not known". */
FMI2_Export fmi2Status fmi2GetRealStatus(fmi2Component c, const fmi2StatusKind kind,
                                         fmi2Real *value) {
    const fs_instance *instance = c;
    if (!instance || !value || kind != fmi2LastSuccessfulTime)
        return fmi2Discard;
    *value = instance->unit.values.real[FS_AT_TIME];
    return fmi2OK;
}

FMI2_Export fmi2Status fmi2GetBooleanStatus(fmi2Component c, const fmi2StatusKind kind,
                                            fmi2Boolean *value) {
    if (!c || !value || kind != fmi2Terminated)
        return fmi2Discard;
    *value = 0;
    return fmi2OK;
}

#define FS_NO_STATUS(function, type)                                                               \
    FMI2_Export fmi2Status function(fmi2Component c, const fmi2StatusKind kind, type *value) {     \
        (void)c, (void)kind, (void)value;                                                          \
        return fmi2Discard;                                                                        \
    }
FS_NO_STATUS(fmi2GetStatus, fmi2Status)
FS_NO_STATUS(fmi2GetIntegerStatus, fmi2Integer)
FS_NO_STATUS(fmi2GetStringStatus, fmi2String)
