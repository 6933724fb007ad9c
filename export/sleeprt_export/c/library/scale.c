/* Divide by the median of the last epochs' interquartile ranges, so that units and gain do not matter. */

/* `sleeprt_ranked` as a task, for many values. */
int sleeprt_select(sleeprt_state *state, const float *values, uint32_t n, uint32_t rank, float *found)
{
    BEGIN(3);
    state->key = 0;
    state->rank = rank;
    for (state->pass = 0; state->pass < 8; state->pass++) {
        SPEND(16 * n + 200);
        add_digit(values, n, state->pass, &state->key, &state->rank);
    }
    *found = value_of(state->key);
    END;
}

static void keep_last_amplitudes(sleeprt_state *state, uint32_t n_kept)
{
    memmove(state->amplitudes, state->amplitudes + state->n_amplitudes - n_kept, n_kept * sizeof(float));
    state->n_amplitudes = n_kept;
}

/* So large a change comes from the gain or the unit, not the sleeper, so the old amplitudes no longer apply. */
static int gain_changed(const sleeprt_state *state, float usual)
{
    uint32_t n_above = 0, n_below = 0;
    if (SLEEPRT_SCALE_EPOCHS < GAIN_CHANGE_EPOCHS || state->n_amplitudes < GAIN_CHANGE_EPOCHS) return 0;
    for (uint32_t i = state->n_amplitudes - GAIN_CHANGE_EPOCHS; i < state->n_amplitudes; i++) {
        n_above += state->amplitudes[i] >= usual * GAIN_CHANGE;
        n_below += state->amplitudes[i] <= usual / GAIN_CHANGE;
    }
    return n_above == GAIN_CHANGE_EPOCHS || n_below == GAIN_CHANGE_EPOCHS;
}

static void divide(sleeprt_state *state, uint32_t first, uint32_t end)
{
    const float usual = (state->found[0] + state->found[1]) / 2;
    for (uint32_t i = first; i < end; i++) {
        state->work[i] = clipped(state->work[i], -CLIP * usual, CLIP * usual) / usual;
    }
}

int sleeprt_scale(sleeprt_state *state)
{
    float *const lower = state->found, *const upper = state->found + 1;
    BEGIN(1);
    AWAIT(sleeprt_select(state, state->work, MODEL_SAMPLES, MODEL_SAMPLES / 4, lower));
    AWAIT(sleeprt_select(state, state->work, MODEL_SAMPLES, MODEL_SAMPLES - MODEL_SAMPLES / 4 - 1, upper));
    SPEND(SLEEPRT_SCALE_EPOCHS * 20);
    if (state->n_amplitudes == SLEEPRT_SCALE_EPOCHS) keep_last_amplitudes(state, SLEEPRT_SCALE_EPOCHS - 1);
    state->amplitudes[state->n_amplitudes++] = larger(*upper - *lower, TINY);

    AWAIT(sleeprt_select(state, state->amplitudes, state->n_amplitudes, state->n_amplitudes / 2, upper));
    if (gain_changed(state, *upper)) {
        keep_last_amplitudes(state, GAIN_CHANGE_EPOCHS);
        *upper = sleeprt_ranked(state->amplitudes, state->n_amplitudes, state->n_amplitudes / 2);
    }
    AWAIT(sleeprt_select(state, state->amplitudes, state->n_amplitudes, (state->n_amplitudes - 1) / 2, lower));
    IN_BLOCKS(divide, MODEL_SAMPLES, 20);
    END;
}
