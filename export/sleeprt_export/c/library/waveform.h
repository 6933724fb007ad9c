/* What triggers need besides the state. Its fields are private. */
typedef struct {
    sleeprt_trigger *triggers;
    size_t n_triggers;
    sleeprt_trigger_callback *on_change;
    int64_t now_ms, broken_ms, aroused_ms, look_ms;
    uint32_t last_epoch, last_sample, waited_ms;
    int is_due, is_silent, was_faulty;
    const char *fault, *seen;
    uint32_t n_seen, newest, n_levels, newest_level, wanted_hash, hash, hash_factor;
    float last_level, levels[SLEEPRT_BASELINE_LOOKS], second[SLEEPRT_SECOND_SAMPLES];
    uint8_t prints[SLEEPRT_LOOP_SAMPLES];
} sleeprt_watch;

/* One sleeper's night. Too large for a stack; its fields are private. */
typedef struct {
    sleeprt_callback *on_epoch;
    void *context;
    sleeprt_watch *watch;
    uint32_t epoch, n_samples, n_lost, lost_run, longest_lost_run, n_unknown, unknown_run, longest_unknown_run;
    sleeprt_quality quality;
    const char *reason;
    int is_in_doubt, has_burst, was_asleep, is_at_rest;

    /* What the work on an epoch keeps between steps. */
    uint32_t resume[4], spent, layer, item, at, part, count, run, pass, bin, n_short, rank, key;
    float top, bottom, jump, sum, origin, slope, found[4];
    uint32_t n_tones, tone_bin;
    float tone_rise, raw_power, mains_power, envelope[2 * SLEEPRT_ENVELOPE_TERMS];
    float short_bins[2 * SLEEPRT_LONGEST_SHORT];
    uint8_t short_order[SLEEPRT_LONGEST_SHORT];

    /* History of earlier epochs. */
    sleeprt_night_clock clock;
    int has_warm_up;
    uint32_t n_amplitudes, n_endings, n_judged, n_featureless, peak_at[SLEEPRT_ENDINGS];
    float warm_up_origin, warm_up[2 * SLEEPRT_BINS], amplitudes[SLEEPRT_SCALE_EPOCHS];
    float evidence[SLEEPRT_EVIDENCE_FLOATS], peaks[SLEEPRT_ENDINGS];
    uint8_t endings[SLEEPRT_ENDINGS][SLEEPRT_ENDING_SAMPLES];
    float memory[SLEEPRT_MEMORY_FLOATS];

    /* The epoch and its spectrum. Once it is filtered, the network works in their place. */
    float work[SLEEPRT_WORK_FLOATS];
} sleeprt_state;

/* Start a night. `on_epoch` is called with `context` for each epoch. */
void sleeprt_init(sleeprt_state *state, sleeprt_callback *on_epoch, void *context);

/* Any number of samples at SLEEPRT_RATE_HZ, in any unit. The call that completes an epoch does all its work. */
void sleeprt_push(sleeprt_state *state, const float *samples, size_t n_samples);

/* Declare that `n_samples` samples never arrived. This keeps the epochs on time.
 * A loss of over a day is not reported epoch by epoch: the epoch number jumps, and the model starts afresh. */
void sleeprt_lose(sleeprt_state *state, size_t n_samples);

/* sleeprt_push or sleeprt_lose in short steps: it takes some samples, or else does a little of the work that is due.
 * It returns how many it took; offer the others again. With NULL for `samples`, `n_samples` were lost. */
size_t sleeprt_step(sleeprt_state *state, const float *samples, size_t n_samples);

/* Whether work is due, for which sleeprt_step needs no samples. */
int sleeprt_is_busy(const sleeprt_state *state);

/* Call it after sleeprt_init. `watch` and `triggers` must last as long as the state. Each trigger starts off. */
void sleeprt_set_triggers(sleeprt_state *state, sleeprt_watch *watch, sleeprt_trigger *triggers, size_t n_triggers,
                          sleeprt_trigger_callback *on_change);

/* The library has no clock. Tell it of each wait that brought no sample, so that silence turns triggers off. */
void sleeprt_wait(sleeprt_state *state, uint32_t waited_ms);
