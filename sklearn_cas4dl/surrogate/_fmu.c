/*
 * FMI 2.0 for model exchange and co-simulation, around a function without states.
 *
 * The text above this part defines GUID, N_INPUTS, N_OUTPUTS, EVALUATE and the tables INPUT_KIND,
 * INPUT_START, INPUT_LOW and INPUT_HIGH. A value reference counts the inputs, and then the outputs.
 * It also defines FMI2_FUNCTION_PREFIX, so that several units can be linked into one program. To
 * build a shared library, whose functions have no prefix, define FMI2_OVERRIDE_FUNCTION_PREFIX.
 * The standard's types are spelled as what its "default" platform makes them, so no header is needed.
 */

#include <stddef.h>

#if defined FMI2_FUNCTION_PREFIX
#define JOINED(a, b) a##b
#define EXPANDED(a, b) JOINED(a, b)
#define FMI(type, name) type EXPANDED(FMI2_FUNCTION_PREFIX, fmi2##name)
#elif defined _WIN32
#define FMI(type, name) __declspec(dllexport) type fmi2##name
#elif defined __GNUC__
#define FMI(type, name) __attribute__((visibility("default"))) type fmi2##name
#else
#define FMI(type, name) type fmi2##name
#endif

#if defined __GNUC__ /* the standard fixes the arguments, and most mean nothing without states */
#pragma GCC diagnostic ignored "-Wunused-parameter"
#endif

typedef enum { STATUS_OK, STATUS_WARNING, STATUS_DISCARD, STATUS_ERROR } Status;
typedef enum { MODEL_EXCHANGE, CO_SIMULATION } Interface;
typedef unsigned int Reference;

typedef struct {
    void (*log)(void *, const char *, Status, const char *, const char *, ...);
    void *(*allocate)(size_t, size_t);
    void (*release)(void *);
    void (*step_finished)(void *, Status);
    void *environment;
} Callbacks;

typedef struct {
    int needs_iteration, terminates, nominals_changed, states_changed, has_next_time;
    double next_time;
} EventInfo;

typedef struct {
    double values[N_INPUTS + N_OUTPUTS]; /* as the importer sees them: levels count from 1 */
    int is_evaluated, has_warned, is_logging;
    Interface interface_type;
    Callbacks callbacks;
    char name[];
} Unit;

/* In a message, the importer replaces #r3# by the name of the real variable 3. */
static Status say(const Unit *unit, Status status, const char *format, Reference reference)
{
    static const char *const categories[] = {
        "", "logStatusWarning", "logStatusDiscard", "logStatusError"};
    /* A solver discards steps as a matter of course, so those are logged only on request. */
    const int is_wanted = status != STATUS_DISCARD || unit->is_logging;
    if (is_wanted && unit->callbacks.log)
        unit->callbacks.log(
            unit->callbacks.environment, unit->name, status, categories[status], format, reference);
    return status;
}

static Status unsupported(const Unit *unit)
{
    return say(unit, STATUS_ERROR, "The surrogate's unit does not offer this function.", 0);
}

static Status evaluate(Unit *unit)
{
    double x[N_INPUTS], *y = unit->values + N_INPUTS;
    /* In model exchange, the importer's solver can try again with a shorter step. */
    const Status no_value = unit->interface_type == MODEL_EXCHANGE ? STATUS_DISCARD : STATUS_ERROR;
    Status status = STATUS_OK;
    for (Reference j = 0; j < N_INPUTS; j++) {
        const double value = unit->values[j];
        x[j] = INPUT_KIND[j] == 'e' ? value - 1 : value;
        if ((value < INPUT_LOW[j] || value > INPUT_HIGH[j]) && !unit->has_warned) {
            const char *message = INPUT_KIND[j] == 'r'
                ? "#r%u# is outside the range that the surrogate learned: do not trust the outputs."
                : "#i%u# is outside the range that the surrogate learned: do not trust the outputs.";
            status = say(unit, STATUS_WARNING, message, j);
            unit->has_warned = 1;
        }
    }
    EVALUATE(x, y);
    for (Reference k = 0; k < N_OUTPUTS; k++)
        if (!isfinite(y[k]))
            return say(unit, no_value, "#r%u# has no value at these inputs.", N_INPUTS + k);
    unit->is_evaluated = 1;
    return status;
}

static int has_kind(Reference reference, char kind)
{
    if (reference >= N_INPUTS) return kind == 'r' && reference < N_INPUTS + N_OUTPUTS;
    return INPUT_KIND[reference] == kind || (kind == 'i' && INPUT_KIND[reference] == 'e');
}

static Status prepare_to_get(Unit *unit, const Reference *which, size_t n, char kind)
{
    int asks_for_output = 0;
    for (size_t i = 0; i < n; i++) {
        if (!has_kind(which[i], kind))
            return say(unit, STATUS_ERROR, "No variable of this type has the number %u.", which[i]);
        asks_for_output |= which[i] >= N_INPUTS;
    }
    return asks_for_output && !unit->is_evaluated ? evaluate(unit) : STATUS_OK;
}

static Status prepare_to_set(Unit *unit, const Reference *which, size_t n, char kind)
{
    for (size_t i = 0; i < n; i++) {
        if (which[i] >= N_INPUTS || !has_kind(which[i], kind))
            return say(unit, STATUS_ERROR, "No input of this type has the number %u.", which[i]);
        unit->is_evaluated = 0;
    }
    return STATUS_OK;
}

/* A unit's life */

FMI(const char *, GetTypesPlatform)(void) { return "default"; }
FMI(const char *, GetVersion)(void) { return "2.0"; }

FMI(Status, Reset)(Unit *unit)
{
    for (Reference j = 0; j < N_INPUTS; j++) unit->values[j] = INPUT_START[j];
    unit->is_evaluated = unit->has_warned = 0;
    return STATUS_OK;
}

FMI(Unit *, Instantiate)(const char *name, Interface interface_type, const char *guid,
    const char *resources, const Callbacks *callbacks, int is_visible, int is_logging)
{
    size_t length = 0, same = 0;
    Unit *unit;
    if (!name || !guid || !callbacks || !callbacks->allocate || !callbacks->release) return NULL;
    while (name[length]) length++;
    if (!(unit = callbacks->allocate(1, sizeof(Unit) + length + 1))) return NULL;
    for (size_t i = 0; i <= length; i++) unit->name[i] = name[i];
    for (Reference j = 0; j < N_INPUTS; j++) unit->values[j] = INPUT_START[j];
    unit->is_evaluated = unit->has_warned = 0;
    unit->is_logging = is_logging;
    unit->interface_type = interface_type;
    unit->callbacks = *callbacks;
    while (guid[same] && guid[same] == GUID[same]) same++;
    if (guid[same] == GUID[same]) return unit;
    say(unit, STATUS_ERROR, "modelDescription.xml belongs to another surrogate.", 0);
    callbacks->release(unit);
    return NULL;
}

FMI(void, FreeInstance)(Unit *unit)
{
    if (unit) unit->callbacks.release(unit);
}

FMI(Status, SetDebugLogging)(Unit *unit, int is_on, size_t n, const char *const *categories)
{
    unit->is_logging = is_on;
    return STATUS_OK;
}

/* Values */

FMI(Status, GetReal)(Unit *unit, const Reference *which, size_t n, double *values)
{
    const Status status = prepare_to_get(unit, which, n, 'r');
    for (size_t i = 0; i < n && status < STATUS_DISCARD; i++) values[i] = unit->values[which[i]];
    return status;
}

FMI(Status, SetReal)(Unit *unit, const Reference *which, size_t n, const double *values)
{
    const Status status = prepare_to_set(unit, which, n, 'r');
    for (size_t i = 0; i < n && status != STATUS_ERROR; i++) unit->values[which[i]] = values[i];
    return status;
}

static Status get_whole(Unit *unit, const Reference *which, size_t n, int *values, char kind)
{
    const Status status = prepare_to_get(unit, which, n, kind);
    for (size_t i = 0; i < n && status != STATUS_ERROR; i++)
        values[i] = (int)unit->values[which[i]];
    return status;
}

static Status set_whole(Unit *unit, const Reference *which, size_t n, const int *values, char kind)
{
    const Status status = prepare_to_set(unit, which, n, kind);
    for (size_t i = 0; i < n && status != STATUS_ERROR; i++)
        unit->values[which[i]] = kind == 'b' ? values[i] != 0 : values[i];
    return status;
}

FMI(Status, GetInteger)(Unit *unit, const Reference *which, size_t n, int *values)
{ return get_whole(unit, which, n, values, 'i'); }
FMI(Status, SetInteger)(Unit *unit, const Reference *which, size_t n, const int *values)
{ return set_whole(unit, which, n, values, 'i'); }
FMI(Status, GetBoolean)(Unit *unit, const Reference *which, size_t n, int *values)
{ return get_whole(unit, which, n, values, 'b'); }
FMI(Status, SetBoolean)(Unit *unit, const Reference *which, size_t n, const int *values)
{ return set_whole(unit, which, n, values, 'b'); }
FMI(Status, GetString)(Unit *unit, const Reference *which, size_t n, const char **values)
{ return prepare_to_get(unit, which, n, 's'); }
FMI(Status, SetString)(Unit *unit, const Reference *which, size_t n, const char *const *values)
{ return prepare_to_set(unit, which, n, 's'); }

/* Time and modes, which change nothing: outputs follow the inputs at once. */

FMI(Status, NewDiscreteStates)(Unit *unit, EventInfo *info)
{
    const EventInfo nothing = {0, 0, 0, 0, 0, 0.0};
    *info = nothing;
    return STATUS_OK;
}

FMI(Status, CompletedIntegratorStep)(Unit *unit, int is_final, int *has_event, int *terminates)
{
    *has_event = *terminates = 0;
    return STATUS_OK;
}

#define IDLE { return STATUS_OK; }
FMI(Status, SetupExperiment)(Unit *unit, int has_tolerance, double tolerance, double start,
    int has_stop, double stop) IDLE
FMI(Status, EnterInitializationMode)(Unit *unit) IDLE
FMI(Status, ExitInitializationMode)(Unit *unit) IDLE
FMI(Status, EnterEventMode)(Unit *unit) IDLE
FMI(Status, EnterContinuousTimeMode)(Unit *unit) IDLE
FMI(Status, Terminate)(Unit *unit) IDLE
FMI(Status, SetTime)(Unit *unit, double now) IDLE
FMI(Status, DoStep)(Unit *unit, double now, double step, int is_final) IDLE
FMI(Status, SetContinuousStates)(Unit *unit, const double *states, size_t n) IDLE
FMI(Status, GetContinuousStates)(Unit *unit, double *states, size_t n) IDLE
FMI(Status, GetNominalsOfContinuousStates)(Unit *unit, double *nominals, size_t n) IDLE
FMI(Status, GetDerivatives)(Unit *unit, double *derivatives, size_t n) IDLE
FMI(Status, GetEventIndicators)(Unit *unit, double *indicators, size_t n) IDLE

/* Functions that must exist, although the description does not offer them */

#define NO_STATUS { return STATUS_DISCARD; }
FMI(Status, GetStatus)(Unit *unit, int kind, Status *value) NO_STATUS
FMI(Status, GetRealStatus)(Unit *unit, int kind, double *value) NO_STATUS
FMI(Status, GetIntegerStatus)(Unit *unit, int kind, int *value) NO_STATUS
FMI(Status, GetBooleanStatus)(Unit *unit, int kind, int *value) NO_STATUS
FMI(Status, GetStringStatus)(Unit *unit, int kind, const char **value) NO_STATUS

#define REFUSED { return unsupported(unit); }
FMI(Status, GetFMUstate)(Unit *unit, void **state) REFUSED
FMI(Status, SetFMUstate)(Unit *unit, void *state) REFUSED
FMI(Status, FreeFMUstate)(Unit *unit, void **state) REFUSED
FMI(Status, SerializedFMUstateSize)(Unit *unit, void *state, size_t *size) REFUSED
FMI(Status, SerializeFMUstate)(Unit *unit, void *state, char *bytes, size_t size) REFUSED
FMI(Status, DeSerializeFMUstate)(Unit *unit, const char *bytes, size_t size, void **state) REFUSED
FMI(Status, GetDirectionalDerivative)(Unit *unit, const Reference *unknown, size_t n_unknown,
    const Reference *known, size_t n_known, const double *direction, double *slopes) REFUSED
FMI(Status, SetRealInputDerivatives)(Unit *unit, const Reference *which, size_t n,
    const int *orders, const double *values) REFUSED
FMI(Status, GetRealOutputDerivatives)(Unit *unit, const Reference *which, size_t n,
    const int *orders, double *values) REFUSED
FMI(Status, CancelStep)(Unit *unit) REFUSED
