/* Twice a second, a "look" checks the last second for a faulty lead and for an arousal (a rise in fast activity).
 * A look can turn a trigger off, and never changes a stage. */

enum { SECOND = SLEEPRT_SECOND_SAMPLES, LOOP = SLEEPRT_LOOP_SAMPLES, LOOKS = EPOCH_MS / LOOK_MS };
enum { MAINS_BAND = 1, SIGNAL_BAND = 2, AROUSAL_BAND = 4 };
#define HASH_BASE 0x01000193u

static const uint8_t bands_of_bin[] = {@WATCHED_BANDS@};

static int64_t last_sample_ms(const sleeprt_watch *watch)
{
    return (int64_t)watch->last_epoch * EPOCH_MS + (int32_t)((float)watch->last_sample * ((float)EPOCH_MS / N) + 0.5f);
}

static void note_silence(sleeprt_state *state, int64_t silent_ms)
{
    if (state->watch->is_silent || silent_ms <= FAIL_SAFE_MS) return;
    state->watch->is_silent = 1;
    interrupt_triggers(state, "no signal", last_sample_ms(state->watch) + FAIL_SAFE_MS);
}

static void note_loss(sleeprt_state *state)
{
    const int64_t now_ms =
        (int64_t)state->epoch * EPOCH_MS + (int32_t)((float)state->n_samples * ((float)EPOCH_MS / N));
    note_silence(state, now_ms - last_sample_ms(state->watch));
}

void sleeprt_wait(sleeprt_state *state, uint32_t waited_ms)
{
    if (!state->watch || state->watch->is_silent) return;
    state->watch->waited_ms = least(state->watch->waited_ms + least(waited_ms, FAIL_SAFE_MS + 1), FAIL_SAFE_MS + 1);
    note_silence(state, state->watch->waited_ms);
}

/* Called after the sample has been added to the epoch. */
static void watch_sample(sleeprt_state *state, const float *sample)
{
    sleeprt_watch *const watch = state->watch;
    const int64_t look_ms = (int64_t)state->epoch * EPOCH_MS + state->n_samples * LOOKS / N * LOOK_MS;
    watch->last_epoch = state->epoch;
    watch->last_sample = state->n_samples - 1;
    /* A sample cancels at most two sample periods of waiting, so that a trickle of samples counts as silence. */
    watch->waited_ms -= least(watch->waited_ms, 2 * EPOCH_MS / N + 1);
    watch->is_silent = 0;
    watch->newest = (watch->newest + 1) % LOOP;
    watch->second[watch->newest % SECOND] = *sample;
    watch->prints[watch->newest] = hash_of(sample);
    watch->n_seen = least(watch->n_seen + 1, LOOP);
    watch->is_due = look_ms != watch->look_ms && watch->n_seen >= SECOND;
    watch->look_ms = look_ms;
}

/* Sets `top`, `bottom` and `origin` (the mean) from the last second. Returns a fault, or NULL. */
static const char *check_second(sleeprt_state *state)
{
    const float *const second = state->watch->second;
    uint32_t n_known = 0, n_extreme = 0;
    float sum = 0, top = -UNKNOWN, bottom = UNKNOWN;
    for (uint32_t i = 0; i < SECOND; i++) {
        if (!is_known(second[i])) continue;
        n_known++;
        sum += second[i];
        top = larger(top, second[i]);
        bottom = smaller(bottom, second[i]);
    }
    if (2 * n_known < SECOND) return FAULT_NOT_FINITE;
    if (top - bottom <= TINY) return FAULT_FLAT;
    for (uint32_t i = 0; i < SECOND; i++) n_extreme += second[i] == top || second[i] == bottom;
    state->top = top;
    state->bottom = bottom;
    state->origin = clipped(sum / (float)n_known, bottom, top);
    return n_extreme > EXTREME_SAMPLES ? FAULT_CLIPPED : NULL;
}

static phasor second_at(const sleeprt_state *state, uint32_t at)
{
    const float sample = state->watch->second[(state->watch->newest + 1 + at) % SECOND];
    const float level = is_known(sample) ? (sample - state->origin) / (state->top - state->bottom) : 0;
    return (phasor){level * (1 - sleeprt_turn(at, SECOND - 1).re) / 2, 0};
}

static float band_power(const sleeprt_state *state, unsigned band)
{
    float sum = 0;
    for (uint32_t bin = 0; bin < sizeof bands_of_bin; bin++) {
        sum += bands_of_bin[bin] & band ? power_of(bin_of(SPECTRUM, bin)) : 0;
    }
    return sum;
}

/* Rolls a hash of one second back through the last ones, and compares it with that of the newest. */
static void find_loop(sleeprt_state *state, uint32_t first, uint32_t end)
{
    sleeprt_watch *const watch = state->watch;
    uint32_t hash = first ? watch->hash : 0, factor = first ? watch->hash_factor : 1;
    for (uint32_t age = first; age < end; age++) {
        const uint32_t at = watch->newest + LOOP - age;
        hash = hash * HASH_BASE + watch->prints[at % LOOP];
        if (age < SECOND) {
            factor *= HASH_BASE;
            watch->wanted_hash = hash;
        } else if ((hash -= factor * watch->prints[(at + SECOND) % LOOP]) == watch->wanted_hash) {
            watch->seen = FAULT_STUCK;
        }
    }
    watch->hash = hash;
    watch->hash_factor = factor;
}

/* The logarithm of fast power, smoothed over two looks. */
static void add_level(sleeprt_state *state)
{
    sleeprt_watch *const watch = state->watch;
    const float level = logf(band_power(state, AROUSAL_BAND) + TINY) + 2 * logf(state->top - state->bottom);
    watch->newest_level = watch->n_levels ? (watch->newest_level + 1) % SLEEPRT_BASELINE_LOOKS : 0;
    watch->levels[watch->newest_level] = watch->n_levels ? (level + watch->last_level) / 2 : level;
    watch->last_level = level;
    watch->n_levels = least(watch->n_levels + 1, SLEEPRT_BASELINE_LOOKS);
}

static int any_heeds_arousals(const sleeprt_watch *watch)
{
    EACH_TRIGGER(trigger) if (heeds_arousals(trigger)) return 1;
    return 0;
}

/* An arousal turns triggers off, but does not restart their holds. */
static void note_arousal(sleeprt_state *state)
{
    sleeprt_watch *const watch = state->watch;
    watch->aroused_ms = watch->look_ms;
    if (watch->look_ms > watch->now_ms) watch->now_ms = watch->look_ms;
    EACH_TRIGGER(trigger) {
        if (!trigger->on || !heeds_arousals(trigger)) continue;
        trigger->is_held_back = 1;
        set(state, trigger, 0, "arousal");
    }
}

static int look(sleeprt_state *state)
{
    sleeprt_watch *const watch = state->watch;
    BEGIN(0);
    SPEND(SECOND * 40);
    watch->seen = check_second(state);
    if (!watch->seen) {
        AWAIT(sleeprt_transform(state, second_at, SECOND, 0, sizeof bands_of_bin, SPECTRUM, COMPLEX));
        SPEND(sizeof bands_of_bin * 40);
        /* A second's spectrum varies, so the limit is stricter than an epoch's. */
        if (band_power(state, MAINS_BAND) > 2 * UNUSABLE_MAINS * band_power(state, SIGNAL_BAND)) {
            watch->seen = FAULT_MAINS;
        }
    }
    if (!watch->seen) IN_BLOCKS(find_loop, watch->n_seen, 24);
    if (!watch->seen && any_heeds_arousals(watch)) {
        add_level(state);
        AWAIT(sleeprt_select(state, watch->levels, watch->n_levels, watch->n_levels / 2, state->found));
        const float rise = watch->levels[watch->newest_level] - state->found[0];
        if (watch->n_levels >= FEWEST_BASELINE_LOOKS && rise > AROUSAL_RISE) note_arousal(state);
    }
    watch->fault = watch->was_faulty ? watch->seen : NULL; /* a fault counts only after two looks in a row */
    watch->was_faulty = watch->seen != NULL;
    if (watch->fault) interrupt_triggers(state, watch->fault, watch->look_ms);
    EACH_TRIGGER(trigger) {
        if (trigger->is_held_back && watch->look_ms >= watch->now_ms) try_on(state, trigger, watch->look_ms);
    }
    watch->is_due = 0;
    END;
}
