/* A verdict on one epoch: gap, not finite, flat or clipped. Every test is a ratio, so units and gain do not matter. */
#define SLEEPRT_INSIDE
#include "sleeprt.h"

#include <math.h>

enum { N = SLEEPRT_EPOCH_SAMPLES, SECOND = N / 30 };

typedef struct {
    float bottom, top;
} range;

typedef struct {
    float share; /* of the epoch */
    const char *reason;
} fault;

static int is_known(float sample) { return fabsf(sample) < SLEEPRT_LARGEST_VALUE; }

static range range_of(const float *samples, uint32_t n)
{
    range found = {samples[0], samples[0]};
    for (uint32_t i = 1; i < n; i++) {
        if (samples[i] < found.bottom) found.bottom = samples[i];
        if (samples[i] > found.top) found.top = samples[i];
    }
    return found;
}

/* Draw straight lines over the samples that are not known. At least one is. */
static void bridge(float *samples)
{
    for (uint32_t first = 0, end; first < N; first = end + 1) {
        for (end = first; end < N && !is_known(samples[end]);) end++;
        const float before = samples[first ? first - 1 : end], after = end < N ? samples[end] : before;
        for (uint32_t i = first; i < end; i++) {
            samples[i] = before + (after - before) * ((float)(i - first + 1) / (float)(end - first + 1));
        }
    }
}

static float flat_share(const float *samples, range whole)
{
    uint32_t n_flat = 0;
    for (uint32_t second = 0; second < 30; second++) {
        const range part = range_of(samples + second * SECOND, SECOND);
        n_flat += part.top - part.bottom <= 1e-7f * (whole.top - whole.bottom);
    }
    return (float)n_flat / 30;
}

static float clipped_share(const float *samples, range whole)
{
    uint32_t n_clipped = 0;
    for (uint32_t i = 0; i < N; i++) n_clipped += samples[i] == whole.top || samples[i] == whole.bottom;
    return (float)n_clipped / N;
}

/* A second of one value. A signal that runs into its rail is only clipped; one that jumps to it has come off. */
static int is_held(const float *samples, range whole)
{
    float jump = 0;
    for (uint32_t i = 1; i < N; i++) jump += fabsf(samples[i] - samples[i - 1]) * (SLEEPRT_JUMP_STEPS / (N - 1));
    for (uint32_t first = 0, end; first < N; first = end) {
        const float value = samples[first];
        for (end = first + 1; end < N && samples[end] == value;) end++;
        if (end - first < SLEEPRT_GAP_SAMPLES) continue;
        if (value != whole.top && value != whole.bottom) return 1;
        if ((first && fabsf(samples[first - 1] - value) > jump) || (end < N && fabsf(samples[end] - value) > jump)) return 1;
    }
    return 0;
}

static void object(sleeprt_result *result, sleeprt_quality quality, const char *reason)
{
    result->quality = quality;
    result->reason = reason;
}

void sleeprt_judge(sleeprt_state *state, sleeprt_result *result)
{
    float *samples = state->window + SLEEPRT_LEAD_SAMPLES;
    if (2 * state->n_lost > N || state->longest_lost_run >= SLEEPRT_GAP_SAMPLES) {
        object(result, SLEEPRT_GAP, "no samples");
        return;
    }
    uint32_t n_unknown = 0;
    for (uint32_t i = 0, run = 0; i < N; i++) {
        run = is_known(samples[i]) ? 0 : run + 1;
        n_unknown += run > 0;
        if (run >= SLEEPRT_GAP_SAMPLES) {
            object(result, SLEEPRT_UNUSABLE, "not finite");
            return;
        }
    }
    fault worst = {(float)(n_unknown - state->n_lost) / N, "not finite"};
    float most = SLEEPRT_UNUSABLE_SHARE;
    if (worst.share <= most) {
        if (n_unknown) bridge(samples);
        const range whole = range_of(samples, N);
        const fault flat = {is_held(samples, whole) ? 1 : flat_share(samples, whole), "flat"};
        const fault clipped = {clipped_share(samples, whole), "clipped"};
        if (flat.share > worst.share) worst = flat;
        if (flat.share <= most && clipped.share > worst.share) {
            worst = clipped;
            most = SLEEPRT_UNUSABLE_CLIPPED_SHARE;
        }
    }
    if (worst.share > SLEEPRT_DEGRADED_SHARE) {
        object(result, worst.share > most ? SLEEPRT_UNUSABLE : SLEEPRT_DEGRADED, worst.reason);
    } else if ((float)state->n_lost / N > 2 * SLEEPRT_DEGRADED_SHARE) {
        object(result, SLEEPRT_DEGRADED, "lost samples");
    } else if (n_unknown > state->n_lost) {
        object(result, SLEEPRT_DEGRADED, "short dropouts, repaired");
    }
}
