/* The filter $filter on the model $model. See $name.h.
 *
 * A step is one function of a measurement and the move after it. Update takes that step with the
 * last move's interval and control, and predict takes it again only if the true ones differ. The
 * blocks are generated from the step in Python; the calls are at the end of this file. */
#include "$name.h"

#include <math.h>
#include <string.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "NAN marks a missing measurement, so this file cannot be built with -ffast-math"
#elif defined(__ASSOCIATIVE_MATH__) || defined(__RECIPROCAL_MATH__) || defined(__NO_SIGNED_ZEROS__)
#error "a model's guards rely on IEEE arithmetic, so build this file without unsafe math options"
#endif

#ifdef __GNUC__
#define CALLED static __attribute__((unused))
#else
#define CALLED static
#endif
#define INLINE CALLED inline

#define STATES ${NAME}_STATES
#define OBSERVATIONS ${NAME}_OBSERVATIONS
#define CONTROLS ${NAME}_CONTROLS
#define COVARIATES ${NAME}_COVARIATES
typedef ${name}_real real;
typedef ${name}_state state;
typedef ${name}_status status;
typedef struct ${name}_belief belief;

$support
static const real prior[STATES] = {
$initial_mean
};
$constants

/* Stage 0 makes the first belief, and the last stage is the step that repeats. Any between them
 * are first steps, whose beliefs have other shapes. A prologue holds what is the same each time. */
#define LAST_STAGE $last_stage
#define BLOCK(name) \
    static void name(state *s, struct ${name}_workspace *w, const belief *in, belief *out)
#define MAY_BE_UNUSED (void)s, (void)w, (void)in, (void)out

$functions
static void prologue(state *s, const belief *in, belief *out) {
    switch (s->stage) {
$prologues
    }
}

static void body(state *s, const belief *in, belief *out) {
    switch (s->stage) {
$bodies
    }
}

#if ${NAME}_IS_RANDOM
/* MT19937 (Matsumoto and Nishimura, 1998), which is torch's generator on the CPU. */
static void sow(state *s, u64 seed) {
    s->twister[0] = (u32)seed;
    for (u32 k = 1; k < 624; k++) {
        u32 last = s->twister[k - 1];
        s->twister[k] = (u32)(UINT64_C(1812433253) * (last ^ (last >> 30)) + k);
    }
}

static u64 word(state *s) {
    u32 at = s->drawn, next = s->drawn = (at + 1) % 624;
    u32 x = (s->twister[at] & 0x80000000u) | (s->twister[next] & 0x7fffffffu);
    x = s->twister[at] = s->twister[(at + 397) % 624] ^ (x >> 1) ^ (x & 1 ? 0x9908b0dfu : 0);
    x ^= x >> 11;
    x ^= (x << 7) & 0x9d2c5680u;
    x ^= (x << 15) & 0xefc60000u;
    return x ^ (x >> 18);
}

/* All the random numbers of a step follow from its key. */
static void draw(state *s) {
    u64 high = word(s) & 0x3fffffffu;
    s->given.key[0] = (i64)(high << 32 | word(s));
}
#else
#define sow(s, seed) (void)(seed)
#define draw(s) (void)(s)
#endif

static int finite_values(const real *values, i32 count) {
    for (i32 k = 0; k < count; k++) {
        if (!values || !isfinite(values[k])) return 0;
    }
    return 1;
}

static int valid_interval(double dt) { return dt >= 0 && isfinite(dt); }

static status check_measurement(const state *s, const real *observation, const real *covariates) {
    if (s->updated) return ${NAME}_ALREADY_UPDATED;
    for (i32 k = 0; k < OBSERVATIONS; k++) {
        if (!observation || isinf(observation[k])) return ${NAME}_BAD_OBSERVATION;
        const real *own = covariates ? covariates + k * COVARIATES : NULL;
        if (!isnan(observation[k]) && !finite_values(own, COVARIATES)) return ${NAME}_BAD_COVARIATES;
    }
    return ${NAME}_OK;
}

/* Begin a step. Without an observation nothing is measured, and without covariates the last stay. */
static void set_measurement(state *s, const real *observation, const real *covariates) {
    for (i32 k = 0; k < OBSERVATIONS; k++) {
        s->given.observation[k] = observation ? observation[k] : (real)NAN;
    }
    if (covariates) memcpy(s->given.covariates, covariates, OBSERVATIONS * COVARIATES * sizeof(real));
    s->given.time[0] = s->time;
    s->up_to_date = 0;
    draw(s);
}

static void set_move(state *s, double dt, const real *control) {
    if (${NAME}_USES_DT && dt != s->given.dt[0]) s->up_to_date = 0;
    s->given.dt[0] = dt;
    for (i32 k = 0; control && k < CONTROLS; k++) {
        if (control[k] != s->given.control[k]) s->up_to_date = 0;
        s->given.control[k] = control[k];
    }
}

/* Compute the estimate and the next belief for what is given, unless that has been done. */
static status compute(state *s, ${name}_estimate *estimate) {
    const belief *in = &s->beliefs[s->current];
    belief *out = &s->beliefs[!s->current];
    if (s->prepared != s->stage) {
        memset(&s->workspace, 0, sizeof s->workspace);
        prologue(s, in, out);
        s->prepared = s->stage;
    }
    if (!s->up_to_date) {
        memset(&s->estimate, 0, sizeof s->estimate);
        s->failed = s->violations = 0;
        body(s, in, out);
        s->up_to_date = 1;
    }
    if (s->violations) return ${NAME}_MODEL_ERROR;
    if (estimate) *estimate = s->estimate;
    return s->failed ? ${NAME}_FAILED : ${NAME}_OK;
}

/* Compute, and make the next belief the present one. */
static status advance(state *s, double dt, ${name}_estimate *estimate) {
    status result = compute(s, estimate);
    if (result == ${NAME}_MODEL_ERROR) return result;
    s->current = !s->current;
    s->stage += s->stage < LAST_STAGE;
    s->time = s->given.time[0] + dt;
    s->updated = s->controlled = 0;
    return result;
}

status ${name}_initialise(state *s, const real *mean, uint64_t seed) {
    if (mean && !finite_values(mean, STATES)) return ${NAME}_BAD_MEAN;
    memset(s, 0, sizeof *s);
    memcpy(s->given.mean, mean ? mean : prior, sizeof prior);
    for (i32 k = 0; k < OBSERVATIONS * COVARIATES; k++) s->given.covariates[k] = (real)NAN;
    s->given.dt[0] = ${NAME}_DT;
    s->prepared = -1;
    sow(s, seed);
    draw(s);
    return advance(s, 0, NULL);
}

status ${name}_update(state *s, const real *observation, const real *control,
    const real *covariates, ${name}_estimate *estimate) {
    status result = check_measurement(s, observation, covariates);
    if (result != ${NAME}_OK) return result;
    if (control && !finite_values(control, CONTROLS)) return ${NAME}_BAD_CONTROL;
    set_measurement(s, observation, covariates);
    set_move(s, s->given.dt[0], control);
    result = compute(s, estimate);
    s->updated = result != ${NAME}_MODEL_ERROR;
    s->controlled = s->updated && control;
    return result;
}

status ${name}_predict(state *s, double dt, const real *control) {
    if (!valid_interval(dt)) return ${NAME}_BAD_DT;
    if ((control || !s->controlled) && !finite_values(control, CONTROLS)) return ${NAME}_BAD_CONTROL;
    if (!s->updated) set_measurement(s, NULL, NULL);
    set_move(s, dt, control);
    return advance(s, dt, NULL);
}

status ${name}_step(state *s, const real *observation, double dt, const real *control,
    const real *covariates, ${name}_estimate *estimate) {
    status result = check_measurement(s, observation, covariates);
    if (result != ${NAME}_OK) return result;
    if (!valid_interval(dt)) return ${NAME}_BAD_DT;
    if (!finite_values(control, CONTROLS)) return ${NAME}_BAD_CONTROL;
    set_measurement(s, observation, covariates);
    set_move(s, dt, control);
    return advance(s, dt, estimate);
}

const char *${name}_explain(status result) {
    switch (result) {
    case ${NAME}_OK: return "no error";
    case ${NAME}_FAILED: return "the filter has broken down: its estimate or likelihood is not finite";
    case ${NAME}_BAD_MEAN: return "the prior mean is not finite";
    case ${NAME}_BAD_OBSERVATION: return "a measurement is infinite or NULL; NAN marks a missing one";
    case ${NAME}_BAD_DT: return "the interval must be finite and not negative";
    case ${NAME}_BAD_CONTROL: return "a control is missing or not finite";
    case ${NAME}_BAD_COVARIATES: return "a covariate of a present reading is missing or not finite";
    case ${NAME}_ALREADY_UPDATED: return "predict must come between two measurements, if only by 0";
    case ${NAME}_MODEL_ERROR: return "a check in the model fails, as of an index or a factorisation";
    }
    return "not a status";
}
