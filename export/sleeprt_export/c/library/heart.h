/* What triggers need besides the state. Its fields are private. */
typedef struct {
    sleeprt_trigger *triggers;
    size_t n_triggers;
    sleeprt_trigger_callback *on_change;
    int64_t now_ms, broken_ms, aroused_ms;
    int is_silent;
} sleeprt_watch;

/* One sleeper's night. Its fields are private. */
typedef struct {
    sleeprt_callback *on_epoch;
    void *context;
    sleeprt_watch *watch;
    uint32_t epoch, clock_ms, n_judged, n_steady, resume[3], spent, layer, item, at;
    sleeprt_quality quality;
    const char *reason;
    int is_in_doubt, is_at_rest, has_counts, has_had_motion;
    sleeprt_night_clock clock;
    float last_beat_ms, last_interval_s, same_since_ms, counts, steady_counts;
    float changes[SLEEPRT_EPOCHS_JUDGED], spreads[SLEEPRT_EPOCHS_JUDGED], means[SLEEPRT_EPOCHS_JUDGED];
    float intervals[SLEEPRT_HELD_SAMPLES], accelerations[SLEEPRT_HELD_SAMPLES];
    float memory[SLEEPRT_MEMORY_FLOATS], work[SLEEPRT_WORK_FLOATS];
} sleeprt_state;

/* Start a night. `on_epoch` is called with `context` for each epoch. */
void sleeprt_init(sleeprt_state *state, sleeprt_callback *on_epoch, void *context);

/* Advance the clock. Call it before each beat or motion value, and about once a second when there is none.
 * The call that completes an epoch does its work. Over a day at once is not reported epoch by epoch: the epoch number
 * jumps, and the model starts afresh. */
void sleeprt_tick(sleeprt_state *state, uint32_t passed_ms);

/* A beat has just ended this interval, in seconds or milliseconds. A packet's beats may all be given at once. */
void sleeprt_beat(sleeprt_state *state, float interval);

/* Motion is optional. Give either raw acceleration, in any unit, or an actigraph's counts, which add up in an epoch. */
void sleeprt_acceleration(sleeprt_state *state, float x, float y, float z);
void sleeprt_counts(sleeprt_state *state, float counts);

/* Call it after sleeprt_init. `watch` and `triggers` must last as long as the state. Each trigger starts off.
 * This model sees no arousals, so a trigger with `arousal_s` never comes on. */
void sleeprt_set_triggers(sleeprt_state *state, sleeprt_watch *watch, sleeprt_trigger *triggers, size_t n_triggers,
                          sleeprt_trigger_callback *on_change);
