/* Sleep stages from one sensor. Made by `sleeprt export --target c`; export again to change it.
 * C99, no allocation, no global state. Research software, not a medical device. */
#ifndef SLEEPRT_H
#define SLEEPRT_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

@CONSTANTS@

#ifndef SLEEPRT_TYPES /* the same for every model */
#define SLEEPRT_TYPES
typedef enum { SLEEPRT_NO_STAGE = -1, SLEEPRT_W, SLEEPRT_N1, SLEEPRT_N2, SLEEPRT_N3, SLEEPRT_REM } sleeprt_stage;
typedef enum { SLEEPRT_OK, SLEEPRT_DEGRADED, SLEEPRT_UNUSABLE, SLEEPRT_GAP } sleeprt_quality;

typedef struct {
    uint32_t epoch;         /* from 0; each is 30 s */
    sleeprt_stage stage;    /* none where the quality is unusable or gap */
    float probabilities[5]; /* by stage; zeros where there is none */
    sleeprt_quality quality;
    const char *reason;     /* why the quality is not ok, or "" */
} sleeprt_result;

/* `result` lasts until the callback returns. No callback may call the library with the same state. */
typedef void sleeprt_callback(const sleeprt_result *result, void *context);

/* A rule for acting on a stage. Set the first five fields, and leave the others to the library. */
typedef struct {
    unsigned stages;  /* such as 1 << SLEEPRT_N2 | 1 << SLEEPRT_N3 */
    float confidence; /* the least summed probability of those stages; 0 stands for 0.5 */
    float hold_s;     /* how long that must have held */
    float pause_s;    /* the least time off */
    float arousal_s;  /* off at an arousal, and for so long after its last sign; 0 ignores arousals */
    int on, is_held_back;
    int64_t changed_ms; /* since the first sample; -1 until it first comes on */
    int64_t met_since_ms;
} sleeprt_trigger;

/* `cause` says why a trigger went off, and is "" when it comes on. */
typedef void sleeprt_trigger_callback(const sleeprt_trigger *trigger, const char *cause, void *context);

/* Part of the state. Its fields are private. */
typedef struct {
    uint32_t n_counted, n_asleep, n_awake, n_until_parting;
} sleeprt_night_clock;
#endif

#ifndef @GUARD@
#define @GUARD@
@DECLARATIONS@

const char *sleeprt_stage_name(sleeprt_stage stage);
const char *sleeprt_quality_name(sleeprt_quality quality);
#endif

@INSIDE@

#ifdef __cplusplus
}
#endif
#endif
