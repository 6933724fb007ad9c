/* Feeds float32 from stdin to a library with three triggers, in calls of random size and kind. Its arguments are a
 * seed, and a value that stands for a huge loss, or for a wait of 1 s if it is negated. It prints JSON lines. */
#include "sleeprt.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static sleeprt_trigger triggers[] = {
    {.stages = 1 << SLEEPRT_N2 | 1 << SLEEPRT_N3, .confidence = 0.8f, .hold_s = 90, .pause_s = 60, .arousal_s = 15},
    {.stages = 1 << SLEEPRT_N3, .hold_s = 45},
    {.stages = 31},
};

static void on_epoch(const sleeprt_result *result, void *context)
{
    const float *const p = result->probabilities;
    printf("{\"epoch\": %lu, \"stage\": %d, \"quality\": \"%s\", \"reason\": \"%s\", \"probabilities\": [%g, %g, %g, "
           "%g, %g]",
           (unsigned long)result->epoch, result->stage, sleeprt_quality_name(result->quality), result->reason,
           (double)p[0], (double)p[1], (double)p[2], (double)p[3], (double)p[4]);
#ifdef SLEEPRT_EVIDENCE_FLOATS
    const sleeprt_state *const state = context;
    const int n = SLEEPRT_EVIDENCE_FLOATS / 4;
    for (int i = 0; i < n && state->n_judged; i++) {
        printf("%s%g%s", i ? ", " : ", \"evidence\": [", (double)state->evidence[(state->n_judged - 1) % 4 * n + i],
               i < n - 1 ? "" : "]");
    }
#endif
    (void)context;
    puts("}");
}

static void on_change(const sleeprt_trigger *trigger, const char *cause, void *context)
{
    (void)context;
    printf("{\"trigger\": %d, \"on\": %d, \"at_s\": %.3f, \"cause\": \"%s\"}\n", (int)(trigger - triggers), trigger->on,
           (double)trigger->changed_ms / 1000, cause);
}

#ifdef sleeprt_beat
static void feed(sleeprt_state *state, const float *values, size_t n, float special)
{
    for (const float *pair = values; pair + 1 < values + n; pair += 2) {
        uint32_t left_ms = pair[0] != 0 ? 0 : pair[1] == special ? UINT32_MAX : (uint32_t)pair[1];
        for (uint32_t now_ms; left_ms; left_ms -= now_ms) {
            sleeprt_tick(state, now_ms = rand() % 2 ? left_ms : (uint32_t)rand() % left_ms % 100000);
        }
        if (pair[0] == 1) sleeprt_beat(state, pair[1]);
        if (pair[0] == 2) sleeprt_counts(state, pair[1]);
        if (pair[0] == 3) sleeprt_acceleration(state, 0, pair[1], 0);
    }
}
#else
static int is_bits(const float *value, const void *bits) { return !memcmp(value, bits, sizeof *value); }

static void feed(sleeprt_state *state, const float *values, size_t n, float special)
{
    const uint32_t lost = UINT32_MAX;
    const float wait = -special;
    for (size_t at = 0, length; at < n; at += length) {
        const size_t most = (size_t)rand() % (1u << rand() % 15);
        const int are_lost = is_bits(values + at, &lost);
        for (length = 0; length < most && at + length < n; length++) {
            const float *const value = values + at + length;
            if (is_bits(value, &lost) != are_lost || is_bits(value, &special) || is_bits(value, &wait)) break;
        }
        float *const chunk =
            are_lost ? NULL : malloc(length * sizeof *chunk + 1); /* so that a read past its end shows */
        if (chunk) memcpy(chunk, values + at, length * sizeof *chunk);
        if (rand() % 2) {
            for (size_t taken = 0; taken < length;) {
                taken += sleeprt_step(state, chunk ? chunk + taken : NULL, length - taken);
            }
        } else if (chunk) {
            sleeprt_push(state, chunk, length);
        } else {
            sleeprt_lose(state, length);
        }
        free(chunk);
        if (length || !(is_bits(values + at, &special) || is_bits(values + at, &wait))) continue;
        while (sleeprt_is_busy(state)) sleeprt_step(state, NULL, 0);
        if (is_bits(values + at, &special)) sleeprt_lose(state, SIZE_MAX);
        else sleeprt_wait(state, 1000);
        length = 1;
    }
    while (sleeprt_is_busy(state)) sleeprt_step(state, NULL, 0);
}
#endif

int main(int argc, char **argv)
{
    static float values[1 << 22];
    sleeprt_state *const state = malloc(sizeof *state);
    sleeprt_watch *const watch = malloc(sizeof *watch);
    srand((unsigned)atoi(argv[1]));
    memset(state, rand(), sizeof *state);
    sleeprt_init(state, on_epoch, state);
    sleeprt_set_triggers(state, watch, triggers, sizeof triggers / sizeof *triggers, on_change);
    feed(state, values, fread(values, sizeof *values, sizeof values / sizeof *values, stdin),
         argc > 2 ? strtof(argv[2], NULL) : 7e-33f);
    free(state);
    free(watch);
    return 0;
}
