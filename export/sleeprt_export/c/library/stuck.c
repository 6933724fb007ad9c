/* Detects a looping buffer: a real signal never repeats exactly. Each epoch is searched for recent epochs' last 2 s. */

enum { ENDING = SLEEPRT_ENDING_SAMPLES, TOO_STILL = ENDING };

static void keep_ending(sleeprt_state *state, uint32_t slot)
{
    const float *const ending = EPOCH + N - ENDING;
    uint32_t peak_at = 0, n_changes = 0;
    for (uint32_t i = 0; i < ENDING; i++) {
        if (ending[i] > ending[peak_at]) peak_at = i;
        n_changes += i && ending[i] != ending[i - 1];
        state->endings[slot][i] = hash_of(ending + i);
    }
    state->peaks[slot] = ending[peak_at];
    state->peak_at[slot] = 4 * n_changes < ENDING ? TOO_STILL : peak_at;
}

/* Allows a few mismatches, such as a lost packet causes. */
static int is_same(const float *samples, const uint8_t *prints)
{
    uint32_t n_different = 0;
    for (uint32_t i = 0; i < ENDING && n_different <= ENDING - SAME_SAMPLES; i++) {
        n_different += hash_of(samples + i) != prints[i];
    }
    return n_different <= ENDING - SAME_SAMPLES;
}

/* Steps `n_starts` back, by BLOCK at most, until the ending's peak matches at the start `n_starts - 1`. */
static uint32_t skip_to_peak(const sleeprt_state *state, uint32_t slot, uint32_t n_starts)
{
    const uint32_t stop = n_starts - least(n_starts, BLOCK);
    while (n_starts > stop && EPOCH[n_starts - 1 + state->peak_at[slot]] != state->peaks[slot]) n_starts--;
    return n_starts;
}

static int search(sleeprt_state *state, uint32_t slot, uint32_t n_samples)
{
    BEGIN(2);
    if (state->peak_at[slot] == TOO_STILL) FINISH;
    state->count = 0;
    for (state->at = n_samples - ENDING + 1; state->at && state->count < MOST_CANDIDATES && is_usable(state);) {
        SPEND(BLOCK * 10);
        state->at = skip_to_peak(state, slot, state->at);
        if (!state->at || EPOCH[state->at - 1 + state->peak_at[slot]] != state->peaks[slot]) continue;
        SPEND(ENDING * 16);
        state->count++;
        if (is_same(EPOCH + --state->at, state->endings[slot])) set_verdict(state, SLEEPRT_UNUSABLE, FAULT_STUCK);
    }
    END;
}

int sleeprt_check_stuck(sleeprt_state *state)
{
    const uint32_t slot = state->n_endings % SLEEPRT_ENDINGS;
    BEGIN(1);
    for (state->part = 0; state->part < least(state->n_endings, SLEEPRT_ENDINGS); state->part++) {
        AWAIT(search(state, state->part, N));
    }
    SPEND(ENDING * 30);
    keep_ending(state, slot);
    AWAIT(search(state, slot, N - ENDING));
    state->n_endings++;
    END;
}
