/* For a computer, not for firmware: little-endian float32 samples on stdin, and a JSON line for each epoch.
 * Four bytes of 0xFF stand for a lost sample. An argument sets how many samples are pushed at a time.
 * A heart model takes pairs: 0 and milliseconds passed, 1 and an interval, 2 and counts, or 3 and acceleration. */
#include "sleeprt.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { LARGEST_CHUNK = 65536 };

static void print_line(const sleeprt_result *result, void *context)
{
    (void)context;
    printf("{\"epoch\": %lu, \"onset_s\": %.1f, ", (unsigned long)result->epoch, 30.0 * result->epoch);
    if (result->stage == SLEEPRT_NO_STAGE) {
        printf("\"stage\": null, \"probabilities\": null");
    } else {
        printf("\"stage\": \"%s\", \"probabilities\": {", sleeprt_stage_name(result->stage));
        for (int stage = SLEEPRT_W; stage <= SLEEPRT_REM; stage++) {
            const char *name = sleeprt_stage_name((sleeprt_stage)stage);
            printf("\"%s\": %.6f%s", name, (double)result->probabilities[stage], stage < SLEEPRT_REM ? ", " : "}");
        }
    }
    printf(", \"final\": true, \"quality\": \"%s\", ", sleeprt_quality_name(result->quality));
    printf(*result->reason ? "\"reason\": \"%s\"}\n" : "\"reason\": null%s}\n", result->reason);
    fflush(stdout);
}

static int read_bits(uint32_t *bits)
{
    unsigned char bytes[4];
    if (!fread(bytes, sizeof bytes, 1, stdin)) return 0;
    *bits = bytes[0] | (uint32_t)bytes[1] << 8 | (uint32_t)bytes[2] << 16 | (uint32_t)bytes[3] << 24;
    return 1;
}

#ifdef sleeprt_beat
int main(void)
{
    static sleeprt_state state;
    sleeprt_init(&state, print_line, NULL);
    for (uint32_t bits[2]; read_bits(bits) && read_bits(bits + 1);) {
        float pair[2];
        memcpy(pair, bits, sizeof pair);
        if (pair[0] == 0 && pair[1] >= 0 && pair[1] < 4e9f) sleeprt_tick(&state, (uint32_t)pair[1]);
        if (pair[0] == 1) sleeprt_beat(&state, pair[1]);
        if (pair[0] == 2) sleeprt_counts(&state, pair[1]);
        if (pair[0] == 3) sleeprt_acceleration(&state, pair[1], 0, 0);
    }
    return 0;
}
#else
int main(int argc, char **argv)
{
    static sleeprt_state state;
    static float chunk[LARGEST_CHUNK];
    const long chunk_size = argc > 1 ? strtol(argv[1], NULL, 10) : 1;
    size_t n_held = 0;
    if (chunk_size < 1 || chunk_size > LARGEST_CHUNK) {
        fprintf(stderr, "usage: stage [SAMPLES AT A TIME, 1 to %d] < float32 at %g Hz\n", LARGEST_CHUNK,
                SLEEPRT_RATE_HZ);
        return 2;
    }
    sleeprt_init(&state, print_line, NULL);
    for (uint32_t bits; read_bits(&bits);) {
        const int lost = bits == UINT32_MAX;
        if (!lost) memcpy(&chunk[n_held++], &bits, sizeof bits);
        if (lost || n_held == (size_t)chunk_size) {
            sleeprt_push(&state, chunk, n_held);
            n_held = 0;
        }
        if (lost) sleeprt_lose(&state, 1);
    }
    sleeprt_push(&state, chunk, n_held);
    return 0;
}
#endif
