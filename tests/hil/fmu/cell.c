/* A cell of 2 Ah with a straight open-circuit line and one resistance, in another maker's conventions:
   positive current discharges, SoC is in per cent and temperatures in kelvin. Build with -DFMI=2 or -DFMI=3. */
#include <stdlib.h>

enum { CURRENT, VOLTAGE, SOC, AMBIENT, RESISTANCE, COUNT };

static void *create(void) {
    double *cell = calloc(COUNT, sizeof(double));
    cell[RESISTANCE] = 0.05;
    return cell;
}

static int get(double *cell, const unsigned *which, size_t count, double *values) {
    cell[VOLTAGE] = 2.8 + 0.0139 * cell[SOC] - cell[RESISTANCE] * cell[CURRENT];
    for (size_t at = 0; at < count; at++) values[at] = cell[which[at]];
    return 0;
}

static int set(double *cell, const unsigned *which, size_t count, const double *values) {
    for (size_t at = 0; at < count; at++) cell[which[at]] = values[at];
    return 0;
}

static int advance(double *cell, double step_s) {
    cell[SOC] -= 100 * cell[CURRENT] * step_s / 3600 / 2;
    return step_s > 60 ? 3 : 0;
}

/* It ends its own simulation when it is a whole capacity past empty. */
#define ENDED(cell) (((double *)cell)[SOC] < -100)

#if FMI == 2
int fmi2GetBooleanStatus(void *cell, int kind, int *value) { return *value = ENDED(cell), 0; }
void *fmi2Instantiate(void) { return create(); }
void fmi2FreeInstance(void *cell) { free(cell); }
int fmi2SetupExperiment(void) { return 0; }
int fmi2EnterInitializationMode(void) { return 0; }
int fmi2ExitInitializationMode(void) { return 0; }
int fmi2Terminate(void) { return 0; }
int fmi2GetReal(void *cell, const unsigned *which, size_t n, double *x) { return get(cell, which, n, x); }
int fmi2SetReal(void *cell, const unsigned *which, size_t n, const double *x) { return set(cell, which, n, x); }
int fmi2DoStep(void *cell, double now_s, double step_s) { return ENDED(cell) ? 2 : advance(cell, step_s); }
#else
void *fmi3InstantiateCoSimulation(void) { return create(); }
void fmi3FreeInstance(void *cell) { free(cell); }
int fmi3EnterInitializationMode(void) { return 0; }
int fmi3ExitInitializationMode(void) { return 0; }
int fmi3Terminate(void) { return 0; }
int fmi3GetFloat64(void *cell, const unsigned *which, size_t n, double *x) { return get(cell, which, n, x); }
int fmi3SetFloat64(void *cell, const unsigned *which, size_t n, const double *x) { return set(cell, which, n, x); }
int fmi3GetFloat32(void *cell, const unsigned *which, size_t n, float *x) {
    double wide;
    get(cell, which, 1, &wide);
    return *x = wide, 0;
}
int fmi3SetInt32(double *cell, const unsigned *which, size_t n, const int *x) { return cell[*which] = *x, 0; }
int fmi3DoStep(void *cell, double now_s, double step_s, char settled, char *event, char *terminate) {
    *terminate = ENDED(cell);
    return advance(cell, step_s);
}
#endif
