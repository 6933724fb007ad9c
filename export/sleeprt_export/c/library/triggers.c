/* Rules that turn answers into on and off, for acting on a stage. Triggers are off while the signal is in doubt. */

enum { NEVER = -1 };

/* A duration that is NaN, or over 49 days, never passes. */
static int has_lasted(int64_t passed_ms, const float *duration_s)
{
    const uint32_t capped_ms = passed_ms > UINT32_MAX ? UINT32_MAX : (uint32_t)passed_ms;
    return passed_ms >= 0 && is_within(duration_s, 5e6f) && (float)capped_ms + 0.5f >= *duration_s * 1000;
}

static int heeds_arousals(const sleeprt_trigger *trigger) { return !is_within(&trigger->arousal_s, TINY); }

static void set(sleeprt_state *state, sleeprt_trigger *trigger, int on, const char *cause)
{
    if (trigger->on == on) return;
    trigger->on = on;
    trigger->changed_ms = state->watch->now_ms;
    if (state->watch->on_change) state->watch->on_change(trigger, cause, state->context);
}

static void turn_off(sleeprt_state *state, sleeprt_trigger *trigger, const char *cause)
{
    trigger->met_since_ms = NEVER;
    trigger->is_held_back = 0;
    set(state, trigger, 0, cause);
}

static void try_on(sleeprt_state *state, sleeprt_trigger *trigger, int64_t at_ms)
{
    sleeprt_watch *const watch = state->watch;
    const int is_rested = trigger->changed_ms == NEVER || has_lasted(at_ms - trigger->changed_ms, &trigger->pause_s);
    const int64_t calm_ms = watch->aroused_ms == NEVER ? INT64_MAX : at_ms - watch->aroused_ms;
    const int is_calm =
        !heeds_arousals(trigger) || (SEES_AROUSALS && calm_ms > 0 && has_lasted(calm_ms, &trigger->arousal_s));
    trigger->is_held_back = !is_calm || (trigger->is_held_back && !is_rested);
    if (!is_rested || !is_calm) return;
    watch->now_ms = at_ms;
    set(state, trigger, 1, "");
}

#define EACH_TRIGGER(trigger) \
    for (sleeprt_trigger *trigger = watch->triggers; trigger != watch->triggers + watch->n_triggers; trigger++)

/* Turns all off. Each hold begins anew. */
static void interrupt_triggers(sleeprt_state *state, const char *cause, int64_t at_ms)
{
    sleeprt_watch *const watch = state->watch;
    watch->now_ms = watch->broken_ms = at_ms > watch->now_ms ? at_ms : watch->now_ms;
    EACH_TRIGGER(trigger) turn_off(state, trigger, cause);
}

static int is_met(const sleeprt_trigger *trigger, const float *probabilities)
{
    float share = 0;
    for (int stage = 0; stage < 5; stage++) share += trigger->stages >> stage & 1 ? probabilities[stage] : 0;
    return is_within(&trigger->confidence, 2) &&
           share >= (trigger->confidence > 0 ? trigger->confidence : 0.5f) - 1e-6f;
}

/* A hold is counted from the start of the first epoch that meets the rule, or from a later interruption. */
static void answer_triggers(sleeprt_state *state, const sleeprt_result *result)
{
    sleeprt_watch *const watch = state->watch;
    const int64_t end_ms = ((int64_t)result->epoch + 1) * EPOCH_MS, start_ms = end_ms - EPOCH_MS;
    if (!is_usable(state) || state->is_in_doubt) {
        interrupt_triggers(state, is_usable(state) ? "signal in doubt" : sleeprt_quality_name(state->quality), end_ms);
        return;
    }
    if (end_ms < watch->now_ms) return; /* a later loss of signal has been handled already */
    watch->now_ms = end_ms;
    EACH_TRIGGER(trigger) {
        if (!is_met(trigger, result->probabilities)) {
            turn_off(state, trigger, "probability");
            continue;
        }
        if (trigger->met_since_ms == NEVER) {
            trigger->met_since_ms = watch->broken_ms > start_ms ? watch->broken_ms : start_ms;
        }
        if (!trigger->on && has_lasted(end_ms - trigger->met_since_ms, &trigger->hold_s)) {
            try_on(state, trigger, end_ms);
        }
    }
}

void sleeprt_set_triggers(sleeprt_state *state, sleeprt_watch *watch, sleeprt_trigger *triggers, size_t n_triggers,
                          sleeprt_trigger_callback *on_change)
{
    state->watch = n_triggers ? watch : NULL;
    if (!n_triggers) return;
    memset(watch, 0, sizeof *watch);
    watch->triggers = triggers;
    watch->n_triggers = n_triggers;
    watch->on_change = on_change;
    watch->aroused_ms = NEVER;
    watch->is_silent = 1;
    EACH_TRIGGER(trigger) {
        trigger->on = trigger->is_held_back = 0;
        trigger->changed_ms = trigger->met_since_ms = NEVER;
    }
}
