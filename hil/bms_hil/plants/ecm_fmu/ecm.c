/* The thermal equivalent circuit of bms-edge as an FMI 2 co-simulation FMU. cell.h holds the cell's values.
 *
 * To rebuild it for another processor, unzip the FMU, run this in its folder, and zip it again:
 *     cc -std=c99 -O2 -shared -fPIC sources/ecm.c -o binaries/linux64/bms_ecm.so -lm
 */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "cell.h"
#include "fmi2Functions.h"

enum { OHMIC, FAST, SLOW, SLOWEST, DIFFUSION, DEEP_DIFFUSION, BRANCHES };
enum { CURRENT_A, AMBIENT_C, INITIAL_SOC, CAPACITY_RATIO, RESISTANCE_RATIO, VOLTAGE_V, SOC, TEMPERATURE_C, VARIABLES };

typedef struct {
    double value[VARIABLES], lagged_c[BRANCHES], hysteresis, fading, warmth_k;
    int running;
} Cell;

static double clamp(double value, double low, double high) { return fmin(fmax(value, low), high); }

static double look_up(const double *table, double soc) {
    const double place = clamp((soc - TABLE_FIRST_SOC) / TABLE_STEP_SOC, 0, TABLE_POINTS - 1.001);
    const int row = (int)place;
    return table[row] + (table[row + 1] - table[row]) * (place - row);
}

/* Exact for a current that is constant over the step. */
static void step(Cell *cell, double dt_s) {
    double *const value = cell->value, branch[BRANCHES];
    const double rate_c = value[CURRENT_A] / NOMINAL_CAPACITY_AH, core_c = value[AMBIENT_C] + cell->warmth_k;
    const double moved = rate_c * dt_s / 3600 / (CAPACITY * value[CAPACITY_RATIO]);
    const double swing = HYSTERESIS_PER_CYCLE * moved, cold = 1 / (core_c + 273.15) - 1 / 298.15;
    value[SOC] += moved;
    cell->hysteresis = clamp(cell->hysteresis + swing, -1, 1);
    cell->fading = (cell->fading + swing) / (1 + fabs(swing));
    for (int at = 0; at < BRANCHES; at++) {
        const double slowing = exp(ACTIVATION_K[at] * cold);
        cell->lagged_c[at] = rate_c + (cell->lagged_c[at] - rate_c) * exp(-dt_s / (TAU_S[at] * pow(slowing, 0.25)));
        branch[at] = GAIN_PER_C[at] * value[RESISTANCE_RATIO] * slowing * cell->lagged_c[at];
    }
    const double surface = value[SOC] + branch[DIFFUSION] + branch[DEEP_DIFFUSION];
    const double transfer_v = SATURATION_V * asinh((branch[OHMIC] + branch[FAST]) / SATURATION_V);
    double over_v = look_up(RESISTANCE_SHAPE, surface) * (transfer_v + branch[SLOW] + branch[SLOWEST]);
    over_v = (over_v > 0 ? CHARGE_RESISTANCE_RATIO : 1) * over_v + CONTACT_V_PER_C * rate_c;
    const double steady_k = fabs(over_v * rate_c) * HEATING_K_PER_W_PER_AH;
    const double hysteresis = cell->hysteresis + FADING_SHARE * (cell->fading - cell->hysteresis);
    cell->warmth_k = steady_k + (cell->warmth_k - steady_k) * exp(-dt_s / THERMAL_TAU_S);
    value[TEMPERATURE_C] = value[AMBIENT_C] + SURFACE_SHARE * cell->warmth_k;
    value[VOLTAGE_V] = look_up(OCV_V, surface) + ENTROPY_V_PER_K * (core_c - 25) * (1 - value[SOC]) +
                       look_up(HYSTERESIS_V, surface) * hysteresis + over_v;
}

/* Until it runs, the outputs follow the parameters. */
static void settle(Cell *cell) {
    if (!cell->running) {
        cell->value[SOC] = cell->value[INITIAL_SOC];
        step(cell, 0);
    }
}

fmi2Status fmi2Reset(fmi2Component c) {
    const Cell fresh = {{0, 25, 1, 1, 1}, {0}, 1, 1, 0, 0};
    *(Cell *)c = fresh;
    return fmi2OK;
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *functions, fmi2Boolean visible, fmi2Boolean logging) {
    Cell *cell = type == fmi2CoSimulation && guid && !strcmp(guid, GUID) ? malloc(sizeof *cell) : NULL;
    if (cell) fmi2Reset(cell);
    return cell;
}

fmi2Status fmi2ExitInitializationMode(fmi2Component c) {
    settle(c);
    ((Cell *)c)->running = 1;
    return fmi2OK;
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference references[], size_t count, fmi2Real values[]) {
    settle(c);
    for (size_t at = 0; at < count; at++) {
        if (references[at] >= VARIABLES) return fmi2Error;
        values[at] = ((Cell *)c)->value[references[at]];
    }
    return fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference references[], size_t count, const fmi2Real values[]) {
    for (size_t at = 0; at < count; at++) {
        const int is_ratio = references[at] == CAPACITY_RATIO || references[at] == RESISTANCE_RATIO;
        if (references[at] >= VOLTAGE_V || !isfinite(values[at]) || (is_ratio && values[at] <= 0)) return fmi2Error;
        ((Cell *)c)->value[references[at]] = values[at];
    }
    return fmi2OK;
}

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time_s, fmi2Real dt_s, fmi2Boolean no_rollback) {
    if (!(dt_s >= 0) || !((Cell *)c)->running) return fmi2Error;
    step(c, dt_s);
    return fmi2OK;
}

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }
const char *fmi2GetVersion(void) { return fmi2Version; }
void fmi2FreeInstance(fmi2Component c) { free(c); }

/* The standard wants every function, also those that have nothing to do here. */
#define ANSWER(status, name, ...) fmi2Status name(__VA_ARGS__) { return status; }
#define NO_VARIABLES(name, type) \
    ANSWER(count ? fmi2Error : fmi2OK, name, fmi2Component c, const fmi2ValueReference r[], size_t count, type v[])
#define NO_STATUS(name, type) ANSWER(fmi2Discard, name, fmi2Component c, const fmi2StatusKind kind, type *value)

ANSWER(fmi2OK, fmi2SetDebugLogging, fmi2Component c, fmi2Boolean on, size_t count, const fmi2String categories[])
ANSWER(fmi2OK, fmi2SetupExperiment, fmi2Component c, fmi2Boolean a, fmi2Real b, fmi2Real d, fmi2Boolean e, fmi2Real f)
ANSWER(fmi2OK, fmi2EnterInitializationMode, fmi2Component c)
ANSWER(fmi2OK, fmi2Terminate, fmi2Component c)
NO_VARIABLES(fmi2GetInteger, fmi2Integer)
NO_VARIABLES(fmi2GetBoolean, fmi2Boolean)
NO_VARIABLES(fmi2GetString, fmi2String)
NO_VARIABLES(fmi2SetInteger, const fmi2Integer)
NO_VARIABLES(fmi2SetBoolean, const fmi2Boolean)
NO_VARIABLES(fmi2SetString, const fmi2String)
NO_STATUS(fmi2GetStatus, fmi2Status)
NO_STATUS(fmi2GetRealStatus, fmi2Real)
NO_STATUS(fmi2GetIntegerStatus, fmi2Integer)
NO_STATUS(fmi2GetBooleanStatus, fmi2Boolean)
NO_STATUS(fmi2GetStringStatus, fmi2String)
ANSWER(fmi2Error, fmi2CancelStep, fmi2Component c)
ANSWER(fmi2Error, fmi2GetFMUstate, fmi2Component c, fmi2FMUstate *state)
ANSWER(fmi2Error, fmi2SetFMUstate, fmi2Component c, fmi2FMUstate state)
ANSWER(fmi2Error, fmi2FreeFMUstate, fmi2Component c, fmi2FMUstate *state)
ANSWER(fmi2Error, fmi2SerializedFMUstateSize, fmi2Component c, fmi2FMUstate state, size_t *size)
ANSWER(fmi2Error, fmi2SerializeFMUstate, fmi2Component c, fmi2FMUstate state, fmi2Byte bytes[], size_t size)
ANSWER(fmi2Error, fmi2DeSerializeFMUstate, fmi2Component c, const fmi2Byte bytes[], size_t size, fmi2FMUstate *state)
ANSWER(fmi2Error, fmi2GetDirectionalDerivative, fmi2Component c, const fmi2ValueReference unknown[], size_t unknowns,
       const fmi2ValueReference known[], size_t knowns, const fmi2Real seed[], fmi2Real result[])
ANSWER(fmi2Error, fmi2SetRealInputDerivatives, fmi2Component c, const fmi2ValueReference r[], size_t count,
       const fmi2Integer order[], const fmi2Real values[])
ANSWER(fmi2Error, fmi2GetRealOutputDerivatives, fmi2Component c, const fmi2ValueReference r[], size_t count,
       const fmi2Integer order[], fmi2Real values[])
