/* From the network's output to an epoch's result. */

static void check_output(sleeprt_state *state)
{
    for (int stage = 0; stage < 5 && is_usable(state); stage++) {
        if (is_within(state->work + PROBABILITIES_AT + stage, 1.01f)) continue;
        set_verdict(state, SLEEPRT_UNUSABLE, "the model's output is not finite, or no probability");
        memset(state->memory, 0, sizeof state->memory);
    }
}

/* A model that counts time counts it from about bedtime. The runtime's `NightClock` has the same rule. */
static int begins_afresh(sleeprt_night_clock *clock, int has_signal, int is_asleep)
{
    if (!clock->n_counted && !has_signal) return 1;
    clock->n_counted++;
    clock->n_asleep = is_asleep ? clock->n_asleep + 1 : 0;
    clock->n_awake = is_asleep ? 0 : clock->n_awake + 1;
    if (clock->n_asleep >= SUSTAINED_EPOCHS) clock->n_until_parting = PARTING_EPOCHS;
    else if (clock->n_until_parting) clock->n_until_parting--;

    const int is_night = clock->n_until_parting && clock->n_counted <= LONGEST_NIGHT_EPOCHS;
    if (is_night || clock->n_counted < BEDTIME_EPOCHS || clock->n_awake < AWAKE_EPOCHS) return 0;
    clock->n_counted = clock->n_until_parting = 0;
    return 1;
}

static void forget(sleeprt_state *state)
{
    state->is_at_rest = 0;
    memset(state->memory, 0, sizeof state->memory);
}

static void answer(sleeprt_state *state)
{
    sleeprt_result result = {state->epoch++, SLEEPRT_NO_STAGE, {0}, state->quality, state->reason};
    for (int stage = 0; stage < 5 && is_usable(state); stage++) {
        result.probabilities[stage] = state->work[PROBABILITIES_AT + stage];
        if (!stage || result.probabilities[stage] > result.probabilities[result.stage]) {
            result.stage = (sleeprt_stage)stage;
        }
    }
    const int is_asleep = is_usable(state) && result.probabilities[SLEEPRT_W] < 0.5f;
    if (COUNTS_TIME && begins_afresh(&state->clock, is_usable(state), is_asleep)) forget(state);
    if (state->watch) answer_triggers(state, &result);
    if (state->on_epoch) state->on_epoch(&result, state->context);
}

/* After a gap of over a day, the model and the triggers start afresh. */
static void skip_epochs(sleeprt_state *state, uint32_t n_epochs)
{
    sleeprt_watch *const watch = state->watch;
    state->epoch += n_epochs;
    forget(state);
    memset(&state->clock, 0, sizeof state->clock);
    if (!watch) return;
    interrupt_triggers(state, "no signal", 0);
    /* Reset the triggers' times, since the count of epochs may have wrapped around. */
    sleeprt_set_triggers(state, watch, watch->triggers, watch->n_triggers, watch->on_change);
}

const char *sleeprt_stage_name(sleeprt_stage stage)
{
    static const char names[][4] = {"W", "N1", "N2", "N3", "REM"};
    return (unsigned)stage < 5 ? names[stage] : "";
}

const char *sleeprt_quality_name(sleeprt_quality quality)
{
    static const char names[][9] = {"ok", "degraded", "unusable", "gap"};
    return (unsigned)quality < 4 ? names[quality] : "";
}
