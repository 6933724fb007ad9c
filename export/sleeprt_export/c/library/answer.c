/* From the network's output to an epoch's result. */

static void check_output(sleeprt_state *state)
{
    for (int stage = 0; stage < 5 && is_usable(state); stage++) {
        if (is_within(state->work + PROBABILITIES_AT + stage, 1.01f)) continue;
        set_verdict(state, SLEEPRT_UNUSABLE, "the model's output is not finite, or no probability");
        memset(state->memory, 0, sizeof state->memory);
    }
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
    if (state->watch) answer_triggers(state, &result);
    if (state->on_epoch) state->on_epoch(&result, state->context);
}

/* After a gap of over a day, the model and the triggers start afresh. */
static void skip_epochs(sleeprt_state *state, uint32_t n_epochs)
{
    sleeprt_watch *const watch = state->watch;
    state->epoch += n_epochs;
    state->is_at_rest = 0;
    memset(state->memory, 0, sizeof state->memory);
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
