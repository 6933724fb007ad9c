/* Beats and motion come at any times. They are resampled by sample-and-hold: each value fills the
 * samples until it goes stale, and a later value overwrites it. */

enum { SAMPLE_MS = EPOCH_MS / N };

static void hold(float *samples, float value, float from_ms, float for_ms)
{
    const uint32_t end = least((uint32_t)((from_ms + for_ms) / SAMPLE_MS + 0.99999f), SLEEPRT_HELD_SAMPLES);
    for (uint32_t at = (uint32_t)(from_ms / SAMPLE_MS + 0.99996f); at < end; at++) samples[at] = value;
}

static void shift_by_epoch(float *samples)
{
    for (uint32_t at = 0; at < SLEEPRT_HELD_SAMPLES; at++) {
        samples[at] = at + N < SLEEPRT_HELD_SAMPLES ? samples[at + N] : UNKNOWN;
    }
}

static void end_epoch(sleeprt_state *state)
{
    sleeprt_check_heart(state);
    while (!sleeprt_network(state)) continue;
    check_output(state);
    shift_by_epoch(state->intervals);
    shift_by_epoch(state->accelerations);
    state->last_beat_ms = larger(state->last_beat_ms - EPOCH_MS, -EPOCH_MS);
    state->same_since_ms = larger(state->same_since_ms - EPOCH_MS, -EPOCH_MS);
    state->counts = 0;
    state->has_counts = 0;
    state->clock_ms = 0;
    state->is_in_doubt = state->watch && state->watch->is_silent;
    answer(state);
}

void sleeprt_init(sleeprt_state *state, sleeprt_callback *on_epoch, void *context)
{
    memset(state, 0, sizeof *state);
    state->on_epoch = on_epoch;
    state->context = context;
    state->last_beat_ms = -EPOCH_MS;
    for (uint32_t at = 0; at < SLEEPRT_HELD_SAMPLES; at++) state->intervals[at] = state->accelerations[at] = UNKNOWN;
}

void sleeprt_tick(sleeprt_state *state, uint32_t passed_ms)
{
    for (int n_ended = 0; passed_ms;) {
        const uint32_t now_ms = least(passed_ms, EPOCH_MS - state->clock_ms);
        const int32_t stale_ms = (int32_t)state->last_beat_ms + BEAT_STANDS_MS;
        passed_ms -= now_ms;
        state->clock_ms += now_ms;
        if (state->watch && !state->watch->is_silent && (int32_t)state->clock_ms > stale_ms) {
            state->watch->is_silent = 1;
            interrupt_triggers(state, "no signal", (int64_t)state->epoch * EPOCH_MS + stale_ms);
        }
        if (state->clock_ms < EPOCH_MS) break;
        end_epoch(state);
        if (n_ended++ && passed_ms / EPOCH_MS > LONGEST_GAP_EPOCHS) {
            skip_epochs(state, passed_ms / EPOCH_MS - 1);
            passed_ms = EPOCH_MS + passed_ms % EPOCH_MS;
        }
    }
}

/* The beats of one packet are spaced by their intervals, less 1% so that they cannot stay ahead of the clock. */
void sleeprt_beat(sleeprt_state *state, float interval)
{
    if (!is_within(&interval, LARGEST_VALUE)) return;
    const float interval_s = interval < 10 ? interval : interval / 1000, now_ms = (float)state->clock_ms;
    const float at_ms = clipped(state->last_beat_ms + 990 * clipped(interval_s, 0, 3), now_ms, now_ms + MOST_AHEAD_MS);
    if (interval_s <= 0) return; /* a strap that is off the skin may go on sending zeros */
    hold(state->intervals, interval_s, at_ms, BEAT_STANDS_MS);
    state->last_beat_ms = at_ms;

    /* Or it may repeat its last interval. */
    if (interval_s != state->last_interval_s) state->same_since_ms = at_ms;
    state->last_interval_s = interval_s;
    if (!state->watch) return;
    state->watch->is_silent = at_ms - state->same_since_ms >= LONGEST_SAME_BEATS_MS;
    if (state->watch->is_silent) {
        interrupt_triggers(state, FAULT_STUCK, (int64_t)state->epoch * EPOCH_MS + state->clock_ms);
    }
}

void sleeprt_acceleration(sleeprt_state *state, float x, float y, float z)
{
    if (!is_within(&x, 1e18f) || !is_within(&y, 1e18f) || !is_within(&z, 1e18f)) return;
    hold(state->accelerations, sqrtf(x * x + y * y + z * z), (float)state->clock_ms, MOTION_STANDS_MS);
}

void sleeprt_counts(sleeprt_state *state, float counts)
{
    if (!is_within(&counts, LARGEST_VALUE)) return;
    state->counts = clipped(state->counts + counts, -LARGEST_VALUE, LARGEST_VALUE);
    state->has_counts = 1;
}
