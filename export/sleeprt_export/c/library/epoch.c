/* The steps of an epoch: buffer, check quality, filter, scale, run the network, and report. */

/* A burst of noise looks like waking up, and only the next epochs can tell which it was. */
static void note_burst(sleeprt_state *state, float awake)
{
    if (state->has_burst && state->quality == SLEEPRT_OK && state->was_asleep && awake > MAYBE_AWAKE) {
        set_verdict(state, SLEEPRT_DEGRADED, FAULT_BURST);
    } else {
        state->was_asleep = awake < 0.5f;
    }
}

static int end_epoch(sleeprt_state *state)
{
    BEGIN(0);
    set_verdict(state, SLEEPRT_OK, "");
    state->is_in_doubt = state->has_burst = 0;
    AWAIT(sleeprt_check_samples(state));
    if (is_usable(state)) AWAIT(sleeprt_check_stuck(state));
    if (is_usable(state)) AWAIT(sleeprt_take_spectrum(state));
    if (is_usable(state)) AWAIT(sleeprt_filter(state)); /* before the last check, which overwrites the epoch */
    if (is_usable(state)) AWAIT(sleeprt_check_spectrum(state));
    if (is_usable(state) && HAS_RUNNING_SCALE) AWAIT(sleeprt_scale(state));
    state->has_warm_up = is_usable(state);
    AWAIT(sleeprt_network(state));
    check_output(state);
    if (is_usable(state)) note_burst(state, state->work[PROBABILITIES_AT + SLEEPRT_W]);
    state->is_in_doubt |= state->watch && state->watch->fault;
    state->n_samples = state->n_lost = state->lost_run = state->longest_lost_run = 0;
    state->n_unknown = state->unknown_run = state->longest_unknown_run = 0;
    answer(state);
    END;
}

static void lengthen(uint32_t *run, uint32_t *longest, uint32_t n_samples)
{
    if ((*run += n_samples) > *longest) *longest = *run;
}

static void take(sleeprt_state *state, const float *sample)
{
    float *const kept = EPOCH + state->n_samples++;
    state->lost_run = 0;
    if (is_within(sample, LARGEST_VALUE)) {
        const uint32_t bits = is_within(sample, 1.2e-38f) ? 0 : bits_of(sample); /* -0 and denormals become 0 */
        memcpy(kept, &bits, sizeof bits);
        state->unknown_run = 0;
    } else {
        *kept = UNKNOWN;
        state->n_unknown++;
        lengthen(&state->unknown_run, &state->longest_unknown_run, 1);
    }
    if (state->watch) watch_sample(state, kept);
}

static size_t skip(sleeprt_state *state, size_t n_samples)
{
    if (!state->n_samples && n_samples / N > LONGEST_GAP_EPOCHS) {
        const size_t n_epochs = n_samples / N - 1; /* the last is reported */
        skip_epochs(state, (uint32_t)n_epochs);
        return n_epochs * N;
    }
    const uint32_t n_lost = n_samples < N - state->n_samples ? (uint32_t)n_samples : N - state->n_samples;
    if (n_lost < GAP_SAMPLES) { /* or else the epoch is a gap, and nothing will read it */
        for (uint32_t i = 0; i < n_lost; i++) EPOCH[state->n_samples + i] = UNKNOWN;
    }
    state->n_samples += n_lost;
    state->n_lost += n_lost;
    state->n_unknown += n_lost;
    lengthen(&state->lost_run, &state->longest_lost_run, n_lost);
    lengthen(&state->unknown_run, &state->longest_unknown_run, n_lost);
    if (state->watch && n_lost) note_loss(state);
    return n_lost;
}

void sleeprt_init(sleeprt_state *state, sleeprt_callback *on_epoch, void *context)
{
    memset(state, 0, offsetof(sleeprt_state, warm_up));
    memset(state->memory, 0, sizeof state->memory);
    state->on_epoch = on_epoch;
    state->context = context;
}

int sleeprt_is_busy(const sleeprt_state *state)
{
    return state->n_samples == N || (state->watch && state->watch->is_due);
}

size_t sleeprt_step(sleeprt_state *state, const float *samples, size_t n_samples)
{
    size_t n_taken = 0;
    if (state->watch && state->watch->is_due) look(state);
    else if (state->n_samples == N) end_epoch(state);
    else if (!samples) n_taken = skip(state, n_samples);
    else while (n_taken < n_samples && n_taken < BLOCK && !sleeprt_is_busy(state)) take(state, samples + n_taken++);
    return n_taken;
}

void sleeprt_push(sleeprt_state *state, const float *samples, size_t n_samples)
{
    for (size_t n_taken = 0; n_taken < n_samples || sleeprt_is_busy(state);) {
        n_taken += sleeprt_step(state, samples ? samples + n_taken : NULL, n_samples - n_taken);
    }
}

void sleeprt_lose(sleeprt_state *state, size_t n_samples) { sleeprt_push(state, NULL, n_samples); }
