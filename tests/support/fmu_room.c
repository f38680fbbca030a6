/* The room of fmu_room.py as an FMI 3.0 unit, in degrees Celsius and watts. It can misbehave. */
#include <math.h>
#include <signal.h>
#include <stdio.h>
#include <unistd.h>
#include "fmi3Functions.h"

enum { INDOOR, OUTDOOR, SUN, HEAT, GAINS, APERTURE, FAULT_AT, COMPRESSOR = 9, PUMP, COUNTER };
enum { NONE, SEGFAULT, HANG, ERROR, TERMINATE, NOT_A_NUMBER, EXIT };
static double v[] = {21, 0, 0, 0, 0, 0, 3600, [COUNTER] = 1234};
static int fault;
static char marker[4096];
static fmi3LogMessageCallback say;

fmi3Instance fmi3InstantiateCoSimulation(
    fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible,
    fmi3Boolean logging, fmi3Boolean events, fmi3Boolean early, const fmi3ValueReference needed[],
    size_t count, fmi3InstanceEnvironment environment, fmi3LogMessageCallback log,
    fmi3IntermediateUpdateCallback update) {
    say = log;
    return v;
}
fmi3Status fmi3EnterInitializationMode(
    fmi3Instance i, fmi3Boolean a, fmi3Float64 b, fmi3Float64 start, fmi3Boolean stops,
    fmi3Float64 stop) {
    return stops && stop > start && fmod(stop - start, 86400) == 0 ? fmi3OK : fmi3Error;
}
fmi3Status fmi3ExitInitializationMode(fmi3Instance i) { return fmi3OK; }
fmi3Status fmi3Terminate(fmi3Instance i) { return fmi3OK; }
void fmi3FreeInstance(fmi3Instance i) {}

#define ONE(type) fmi3Instance i, const fmi3ValueReference at[], size_t n, type value[], size_t m
fmi3Status fmi3GetFloat64(ONE(fmi3Float64)) { *value = v[*at]; return fmi3OK; }
fmi3Status fmi3SetFloat64(ONE(const fmi3Float64)) { v[*at] = *value; return fmi3OK; }
fmi3Status fmi3SetInt32(ONE(const fmi3Int32)) { fault = *value; return fmi3OK; }
fmi3Status fmi3SetString(ONE(const fmi3String)) {
    snprintf(marker, sizeof marker, "%s", *value);
    return fmi3OK;
}

fmi3Status fmi3DoStep(
    fmi3Instance i, fmi3Float64 time_s, fmi3Float64 step_s, fmi3Boolean final, fmi3Boolean *event,
    fmi3Boolean *terminate, fmi3Boolean *early, fmi3Float64 *reached_s) {
    double steady_c = v[OUTDOOR] + (v[HEAT] + v[GAINS] + v[APERTURE] * v[SUN]) / 110;
    v[INDOOR] = steady_c + (v[INDOOR] - steady_c) * exp(-step_s * 110 / 2.5e6);
    v[COMPRESSOR] = fabs(v[HEAT]) / 4;
    v[PUMP] = 0.05;
    v[COUNTER] += (v[COMPRESSOR] / 1e3 + v[PUMP]) * step_s / 3600;
    if (write(1, "stepped\n", 8) < 0 || time_s != v[FAULT_AT]) return fmi3OK;
    switch (fault) {
    case SEGFAULT: raise(SIGSEGV);
    case HANG:
        if (fork()) { /* like a solver that has started a helper */
            FILE *file = fopen(marker, "w");
            if (file) fclose(file);
        }
        for (;;) pause();
    case ERROR: say(NULL, fmi3Error, "error", "the pipe froze"); return fmi3Error;
    case TERMINATE: *terminate = fmi3True; break;
    case NOT_A_NUMBER: v[INDOOR] = NAN; break;
    case EXIT: _exit(3);
    }
    return fmi3OK;
}
