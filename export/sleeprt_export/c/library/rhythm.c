/* The verdict on an epoch's beat intervals and motion, and the model's input. */

#define INTERVALS state->work
#define MOTION (state->work + N)
#define PRESENT (state->work + 2 * N)
#define KNOWN (state->work + 2 * N + 2)
#define OTHERS (KNOWN + N)

static const float levels[] = {@COUNT_LEVELS@};

static int is_beat(float interval_s) { return interval_s >= SHORTEST_S && interval_s <= LONGEST_S; }

/* The lower of the two middle values, if `n` is even. */
static float low_median(const float *values, uint32_t n) { return n ? sleeprt_ranked(values, n, (n - 1) / 2) : 0; }
static float median(const float *values, uint32_t n)
{
    return (low_median(values, n) + sleeprt_ranked(values, n, n / 2)) / 2;
}

/* The interval of a missed, extra or early beat is replaced by the local median. */
static void replace_outliers(sleeprt_state *state, uint32_t n_known)
{
    uint32_t n_odd = 0;
    for (int32_t at = 0, place = 0, last = (int32_t)n_known - 1; at < N; at++) {
        if (!is_beat(state->intervals[at])) continue;
        const float interval_s = KNOWN[place];
        uint32_t n_much_shorter = 0, n_much_longer = 0;
        for (int32_t i = place - AROUND; i <= place + AROUND; i++) {
            const float other_s = OTHERS[i - place + AROUND] = KNOWN[i < 0 ? -i : i > last ? 2 * last - i : i];
            n_much_shorter += interval_s > ODD_RATIO * other_s;
            n_much_longer += interval_s * ODD_RATIO < other_s;
        }
        const int is_odd = n_much_shorter > AROUND || n_much_longer > AROUND;
        INTERVALS[at] = is_odd ? low_median(OTHERS, 2 * AROUND + 1) : interval_s;
        n_odd += (uint32_t)is_odd;
        place++;
    }
    if ((float)n_odd > DEGRADED_ODD_SHARE * (float)n_known + 1e-3f)
        set_verdict(state, SLEEPRT_DEGRADED, FAULT_ODD_BEATS);
}

static void judge_evenness(sleeprt_state *state, uint32_t n_known)
{
    const float middle_s = low_median(KNOWN, n_known);
    const uint32_t slot = state->n_judged++ % SLEEPRT_EPOCHS_JUDGED;
    const uint32_t n_recent = least(state->n_judged, SLEEPRT_EPOCHS_JUDGED);
    uint32_t n_changes = 0;
    float spread = 0;
    for (uint32_t at = 0; at < n_known; at++) {
        spread += fabsf(KNOWN[at] / middle_s - 1);
        if (at && KNOWN[at] != KNOWN[at - 1]) OTHERS[n_changes++] = fabsf(KNOWN[at] / KNOWN[at - 1] - 1);
    }
    state->changes[slot] = low_median(OTHERS, n_changes) / middle_s;
    state->spreads[slot] = spread / (float)n_known;
    state->means[slot] = 0;
    for (uint32_t at = 0; at < N; at++) state->means[slot] += INTERVALS[at] / (float)n_known;

    const float shortest_s = sleeprt_ranked(state->means, n_recent, 0);
    const float longest_s = sleeprt_ranked(state->means, n_recent, n_recent - 1);
    const int is_fixed = n_recent == SLEEPRT_EPOCHS_JUDGED && longest_s < (1 + PACED_RANGE) * shortest_s;
    if (n_recent > 1 && low_median(state->changes, n_recent) > IRREGULAR_CHANGE) {
        set_verdict(state, SLEEPRT_UNUSABLE, FAULT_IRREGULAR);
    } else if (is_fixed || low_median(state->spreads, n_recent) < PACED_SPREAD) {
        set_verdict(state, SLEEPRT_UNUSABLE, FAULT_PACED);
    }
}

static void check_beats(sleeprt_state *state)
{
    uint32_t n_given = 0, n_positive = 0, n_known = 0;
    for (uint32_t at = 0; at < N; at++) {
        const float interval_s = state->intervals[at];
        n_given += (uint32_t)is_known(interval_s);
        n_positive += is_known(interval_s) && interval_s > 0;
        if (is_beat(interval_s)) KNOWN[n_known++] = interval_s;
    }
    if (!n_given) {
        set_verdict(state, SLEEPRT_GAP, FAULT_NO_SAMPLES);
    } else if (n_known < FEWEST_SAMPLES) {
        set_verdict(state, SLEEPRT_UNUSABLE,
               !n_known && n_positive >= FEWEST_SAMPLES ? FAULT_NO_INTERVALS : FAULT_FEW_BEATS);
    } else {
        replace_outliers(state, n_known);
        judge_evenness(state, n_known);
    }
}

/* The same counts in every epoch would read as wake. Only a still epoch clears the suspicion. */
static int has_no_rest(sleeprt_state *state)
{
    if (state->counts < levels[0]) {
        state->n_steady = 0;
    } else if (state->n_steady < STEADY_COUNT_EPOCHS) {
        state->n_steady = state->counts == state->steady_counts ? state->n_steady + 1 : 1;
    }
    state->steady_counts = state->counts;
    return state->n_steady >= STEADY_COUNT_EPOCHS;
}

/* Returns a fault, or NULL. Gravity is the unit of acceleration, so the device's own does not matter. */
static const char *count_movement(sleeprt_state *state, float *counts)
{
    uint32_t n_known = 0;
    for (uint32_t at = 0; at < N; at++) {
        if (is_known(state->accelerations[at])) KNOWN[n_known++] = state->accelerations[at];
    }
    state->has_had_motion |= state->has_counts || n_known;
    if (state->has_counts) return has_no_rest(state) ? "motion: " FAULT_NO_REST : NULL;
    if (!n_known) return "motion: " FAULT_NO_SAMPLES;
    const float gravity = median(KNOWN, n_known);
    if (gravity < 1e-15f) return "motion: " FAULT_NO_GRAVITY;
    for (uint32_t at = 0; at < n_known; at++) {
        KNOWN[at] = smaller(fabsf(KNOWN[at] - gravity) / gravity, 1e6f);
        if (KNOWN[at] > STILL_G) *counts += COUNTS_FOR_G * KNOWN[at] / (float)n_known;
    }
    return median(KNOWN, n_known) > NO_GRAVITY_G ? "motion: " FAULT_NO_GRAVITY : NULL;
}

void sleeprt_check_heart(sleeprt_state *state)
{
    float counts = state->counts, level = 0;
    const char *const fault = count_movement(state, &counts);
    memset(state->work, 0, 2 * N * sizeof *state->work);
    set_verdict(state, SLEEPRT_OK, "");
    check_beats(state);
    if (fault && state->has_had_motion && state->quality == SLEEPRT_OK) set_verdict(state, SLEEPRT_DEGRADED, fault);
    for (uint32_t i = 0; i < sizeof levels / sizeof *levels && !fault; i++) level += (float)(counts >= levels[i]);
    for (uint32_t at = 0; at < N; at++) MOTION[at] = level;
    PRESENT[0] = 1;
    PRESENT[1] = (float)!fault;
}
