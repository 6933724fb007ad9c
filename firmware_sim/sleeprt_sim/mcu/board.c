/* A bare-metal Cortex-M4F around the library. Through semihosting it reads samples.f32, and reports each epoch. */
#include "sleeprt.h"

#include <string.h>

#define FPU_ACCESS (*(volatile uint32_t *)0xE000ED88)
#define TIMER ((volatile uint32_t *)0x40000000) /* control, value (it counts down), reload */
#define UNTOUCHED 0xC5C5C5C5u

enum { OPEN = 0x01, WRITE = 0x05, READ = 0x06, EXIT = 0x18, FINISHED = 0x20026, FAILED = 0x20023 };
enum { TO_READ = 1, TO_WRITE = 5, PACKET_SAMPLES = 32 };

extern uint32_t data_start[], data_end[], data_in_flash[], stack_limit[], stack_top[];

typedef struct {
    uint32_t epoch;
    int32_t stage;
    float probabilities[5];
    char quality[12], reason[100];
    uint32_t ticks, longest_ticks, stack_bytes;
} report;

static uint32_t ask_host(uint32_t request, uint32_t argument)
{
    register uint32_t answer __asm__("r0") = request, given __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(answer) : "r"(given) : "memory");
    return answer;
}

static uint32_t on_file(uint32_t request, uint32_t first, uint32_t second, uint32_t third)
{
    const uint32_t arguments[] = {first, second, third};
    return ask_host(request, (uint32_t)arguments);
}

/* The report goes out after the call that made it, so that its cost is not counted. */
static void note_result(const sleeprt_result *result, void *kept) { *(sleeprt_result *)kept = *result; }

static void send_report(const sleeprt_result *result, uint32_t ticks, uint32_t longest, uint32_t output)
{
    report sent = {result->epoch, result->stage, {0}, "", "", ticks, longest, 0};
    const uint32_t *deepest = stack_limit;
    while (*deepest == UNTOUCHED) deepest++;
    sent.stack_bytes = (uint32_t)stack_top - (uint32_t)deepest;
    memcpy(sent.probabilities, result->probabilities, sizeof sent.probabilities);
    strncpy(sent.quality, sleeprt_quality_name(result->quality), sizeof sent.quality - 1);
    strncpy(sent.reason, result->reason, sizeof sent.reason - 1);
    on_file(WRITE, output, (uint32_t)&sent, sizeof sent);
}

/* `prepare` counts the next values that are all lost or all present. `step` makes one call, and counts those taken. */
#if defined(sleeprt_beat)
static uint32_t prepare(const float *pairs, uint32_t n_values) { return (void)pairs, n_values; }
static int is_busy(const sleeprt_state *state) { return (void)state, 0; }

static uint32_t step(sleeprt_state *state, const float *pair, uint32_t n_values)
{
    if (pair[0] == 0) sleeprt_tick(state, (uint32_t)pair[1]);
    else if (pair[0] == 1) sleeprt_beat(state, pair[1]);
    else if (pair[0] == 2) sleeprt_counts(state, pair[1]);
    else sleeprt_acceleration(state, pair[1], 0, 0);
    return (void)n_values, 2;
}
#else
static int is_lost(const float *sample) { return !memcmp(sample, "\xFF\xFF\xFF\xFF", sizeof *sample); }

static uint32_t prepare(const float *samples, uint32_t n_values)
{
    uint32_t n = 1;
    while (n < n_values && is_lost(samples + n) == is_lost(samples)) n++;
    return n;
}

#define is_busy sleeprt_is_busy
static uint32_t step(sleeprt_state *state, const float *samples, uint32_t n_values)
{
    return sleeprt_step(state, n_values && is_lost(samples) ? NULL : samples, n_values);
}
#endif

static __attribute__((noinline)) void stage_recording(void)
{
    static sleeprt_state state;
    sleeprt_result result = {0};
    float packet[PACKET_SAMPLES];
    uint32_t n_samples, ticks = 0, longest = 0;
    const uint32_t output = on_file(OPEN, (uint32_t) ":tt", TO_WRITE, 3);
    const uint32_t input = on_file(OPEN, (uint32_t) "samples.f32", TO_READ, 11);
    sleeprt_init(&state, note_result, &result);
#ifdef WITH_TRIGGER
    static sleeprt_watch watch;
    static sleeprt_trigger trigger = {.stages = 1 << SLEEPRT_N2 | 1 << SLEEPRT_N3, .arousal_s = 15};
    sleeprt_set_triggers(&state, &watch, &trigger, 1, NULL);
#endif
    TIMER[1] = TIMER[2] = UINT32_MAX;
    TIMER[0] = 1;
    while ((n_samples = (sizeof packet - on_file(READ, input, (uint32_t)packet, sizeof packet)) / sizeof *packet)) {
        for (uint32_t at = 0, end = 0; at < n_samples || is_busy(&state);) {
            if (at == end && at < n_samples) end += prepare(packet + at, n_samples - at);
            const uint32_t before = TIMER[1];
            at += step(&state, packet + at, end - at);
            const uint32_t spent = before - TIMER[1];
            ticks += spent;
            longest = spent > longest ? spent : longest;
            if (!result.reason) continue;
            send_report(&result, ticks, longest, output);
            result.reason = NULL;
            ticks = longest = 0;
        }
    }
}

void reset(void)
{
    FPU_ACCESS |= 0xFu << 20;
    __asm__ volatile("dsb; isb");
    memcpy(data_start, data_in_flash, (uint32_t)data_end - (uint32_t)data_start);
    memset(data_end, 0, (uint32_t)stack_limit - (uint32_t)data_end);
    /* What the stack overwrites of this pattern shows how deep it went. */
    for (volatile uint32_t *word = stack_limit; (uint32_t)word < (uint32_t)stack_top - 64; word++) *word = UNTOUCHED;
    stage_recording();
    ask_host(EXIT, FINISHED);
}

static void crash(void) { ask_host(EXIT, FAILED); }

static __attribute__((used, section(".vectors"))) const struct {
    uint32_t *stack;
    void (*handlers[3])(void);
} vectors = {stack_top, {reset, crash, crash}};
