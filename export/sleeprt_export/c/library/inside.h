#ifdef SLEEPRT_INSIDE /* between the library's own files */
#include <math.h>
#include <string.h>

@LIMITS@

/* Long work is written as a task: a coroutine that returns 0 when it has used up STEP_COST, resumes when it is
 * called again, and returns 1 when it is done. Its local variables do not last across a SPEND or an AWAIT, and a
 * line may hold only one of those. `depth` counts the tasks that await it. */
#define BEGIN(depth) uint32_t *const resume = &state->resume[depth]; switch (*resume) { case 0:
#define PAUSE do { *resume = __LINE__; return 0; case __LINE__:; } while (0)
#define FINISH return *resume = 0, 1
#define END } FINISH
#define AWAIT(task) while (!(task)) PAUSE
/* Goes before work of about `cost` instructions, and pauses first if that would exceed STEP_COST. */
#define SPEND(cost) do { if ((state->spent += (cost)) > STEP_COST) { state->spent = (cost); PAUSE; } } while (0)
/* Calls `function(state, first, end)` until it has covered `n` items. */
#define IN_BLOCKS(function, n, item_cost) \
    for (state->at = 0; state->at < (n); state->at += BLOCK) { \
        SPEND(BLOCK * (item_cost)); \
        function(state, state->at, least(state->at + BLOCK, n)); \
    }
enum { STEP_COST = 30000, BLOCK = 128 };

/* Replaces NaN on input, so that no check depends on how a compiler treats NaN. */
#define UNKNOWN (2 * LARGEST_VALUE)
#define TINY 1e-30f
#define EPOCH (state->work + EPOCH_AT)
#define SPECTRUM (state->work + SPECTRUM_AT)
#define SCRATCH (state->work + MODEL_SAMPLES) /* free once the epoch is filtered */
enum { N = SLEEPRT_EPOCH_SAMPLES, EPOCH_MS = 30000 };

static inline uint32_t least(uint32_t a, uint32_t b) { return a < b ? a : b; }
static inline float smaller(float a, float b) { return a < b ? a : b; }
static inline float larger(float a, float b) { return a > b ? a : b; }
static inline float clipped(float value, float low, float high) { return larger(low, smaller(value, high)); }
static inline int is_known(float sample) { return sample < LARGEST_VALUE; }
static inline int is_usable(const sleeprt_state *state) { return state->quality <= SLEEPRT_DEGRADED; }

static inline uint32_t bits_of(const float *value)
{
    uint32_t bits;
    memcpy(&bits, value, sizeof bits);
    return bits;
}

/* Whether |value| < limit; false for NaN. It compares bits, which -ffast-math leaves alone. */
static inline int is_within(const float *value, float limit) { return (bits_of(value) & 0x7FFFFFFF) < bits_of(&limit); }

/* An 8-bit hash of a sample: enough to detect a repeated run of samples, in a quarter of the memory. */
static inline uint8_t hash_of(const float *sample)
{
    const uint32_t mixed = bits_of(sample) * 0x9E3779B1u;
    return (uint8_t)((mixed ^ mixed >> 15) * 0x85EBCA6Bu >> 24);
}

static inline void set_verdict(sleeprt_state *state, sleeprt_quality quality, const char *reason)
{
    state->quality = quality;
    state->reason = reason;
}

typedef struct {
    float re, im;
} phasor;

static inline phasor times(phasor a, phasor b)
{
    return (phasor){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
static inline phasor bin_of(const float *bins, uint32_t at) { return (phasor){bins[2 * at], bins[2 * at + 1]}; }
static inline float power_of(phasor bin) { return bin.re * bin.re + bin.im * bin.im; }

static inline float power_between(const float *bins, uint32_t first, uint32_t end)
{
    float sum = 0;
    for (uint32_t at = first; at < end; at++) sum += power_of(bin_of(bins, at));
    return sum;
}

typedef phasor transform_input(const sleeprt_state *state, uint32_t at);
typedef enum { COMPLEX, ADDED, REAL } transform_output;
phasor sleeprt_turn(uint32_t steps, uint32_t n);
int sleeprt_transform(sleeprt_state *state, transform_input *input, uint32_t n, uint32_t first_bin, uint32_t n_bins,
                      float *output, transform_output form);
float sleeprt_ranked(const float *values, uint32_t n, uint32_t rank);
int sleeprt_select(sleeprt_state *state, const float *values, uint32_t n, uint32_t rank, float *found);

int sleeprt_check_samples(sleeprt_state *state);
int sleeprt_check_stuck(sleeprt_state *state);
int sleeprt_take_spectrum(sleeprt_state *state);
int sleeprt_filter(sleeprt_state *state);
int sleeprt_check_spectrum(sleeprt_state *state);
int sleeprt_scale(sleeprt_state *state);
void sleeprt_check_heart(sleeprt_state *state);
int sleeprt_network(sleeprt_state *state);
#endif
