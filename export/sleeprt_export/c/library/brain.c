/* Is it EEG? Noise, mains, drift, a test signal, a heart or a breath can all look like a stage for one epoch.
 * Each feature is a ratio, averaged over the last few epochs. The runtime's `brain.py` says what each is. */

enum { @FEATURES@, N_FEATURES };
enum { N_BINS = 721, N_SLOW = 2 * (N_BINS - 1), N_EVIDENCE = N_BANDS + SPECTRAL_MISFIT };
enum { SLOWEST = N_BANDS, SLOW, QUICK, WHOLE, THETA, LOW_BETA, BETA, N_LEVELS };

static const uint16_t noise_edges[] = {@NOISE_EDGES@};
enum { N_NOISE_BANDS = sizeof noise_edges / sizeof *noise_edges - 1 };
/* First bin and bin count of a band above beta, and of the 50 and 60 Hz bands. A low rate lacks some. */
static const uint16_t high_bands[3][2] = {@HIGH_BANDS@};
static const uint16_t level_bins[N_LEVELS][2] = {@LEVEL_BINS@};
static const float level_factors[N_LEVELS] = {@LEVEL_FACTORS@};
static const float misfits[EPOCHS_JUDGED][N_BANDS + 1][N_BANDS] = {@MISFITS@};

/* A detrended, tapered sample. The trend joins the means of the epoch's ends, each over whole cycles of mains. */
static phasor tapered_at(const sleeprt_state *state, uint32_t at)
{
    const uint32_t from_end = least(at, N - 1 - at), n_faded = N / 120;
    const float level =
        ((EPOCH[at] - EPOCH[0]) - (state->origin + state->slope * (float)at)) / (state->top - state->bottom);
    return (phasor){from_end < n_faded ? level * (1 - sleeprt_turn(from_end, 2 * (n_faded - 1)).re) / 2 : level, 0};
}

static float mean_from(const sleeprt_state *state, uint32_t first)
{
    float sum = 0;
    for (uint32_t i = first; i < first + END_SAMPLES; i++) sum += EPOCH[i] - EPOCH[0];
    return sum / END_SAMPLES;
}

static float signal_power(const sleeprt_state *state)
{
    return power_between(SPECTRUM, noise_edges[0], noise_edges[N_NOISE_BANDS]) + TINY;
}

static void judge_bands(sleeprt_state *state)
{
    const float total = signal_power(state), mains = state->mains_power / total, tones = state->raw_power / total - 1;
    float densest = 0, thinnest = UNKNOWN, first = 0, density = 0;
    for (uint32_t band = 0; band < N_NOISE_BANDS; band++) {
        const float power = power_between(SPECTRUM, noise_edges[band], noise_edges[band + 1]);
        density = power / (float)(noise_edges[band + 1] - noise_edges[band]);
        first = band ? first : density;
        densest = larger(densest, density);
        thinnest = smaller(thinnest, density);
    }
    if (mains > UNUSABLE_MAINS) set_verdict(state, SLEEPRT_UNUSABLE, FAULT_MAINS);
    else if (tones > UNUSABLE_MAINS) set_verdict(state, SLEEPRT_UNUSABLE, FAULT_PERIODIC);
    else if (densest < 1.7f * thinnest) set_verdict(state, SLEEPRT_UNUSABLE, FAULT_NOISE);
    else if (mains > MAINS_DEGRADED) set_verdict(state, SLEEPRT_DEGRADED, FAULT_MAINS);
    else if (tones > MAINS_DEGRADED) set_verdict(state, SLEEPRT_DEGRADED, FAULT_TONE);
    else if (first < density) set_verdict(state, SLEEPRT_DEGRADED, FAULT_NOISE);
}

static int take_bins(sleeprt_state *state, uint32_t first_bin, uint32_t n_bins)
{
    return !n_bins || sleeprt_transform(state, tapered_at, N, first_bin, n_bins, SPECTRUM, COMPLEX);
}

static void find_trend(sleeprt_state *state)
{
    state->origin = mean_from(state, 0);
    state->slope = (mean_from(state, N - END_SAMPLES) - state->origin) / (N - 1);
}

/* Removes the epoch's tones. Leaves its bins up to 24 Hz in SPECTRUM, and the power above beta in `found`.
 * SPECTRUM cannot hold all bins at once, so the upper ones come first. */
int sleeprt_take_spectrum(sleeprt_state *state)
{
    BEGIN(1);
    find_trend(state);
    state->mains_power = 0;
    for (state->part = 1; state->part < 3; state->part++) {
        AWAIT(take_bins(state, high_bands[state->part][0], high_bands[state->part][1]));
        state->mains_power = larger(state->mains_power, power_between(SPECTRUM, 0, high_bands[state->part][1]));
    }
    for (state->n_tones = 0;; state->n_tones++) {
        state->count = 0; /* of the bands that have a tone */
        state->tone_rise = TONE_RISE;
        AWAIT(take_bins(state, UPPER_BIN, N_UPPER_BINS));
        state->found[0] = power_between(SPECTRUM, TOP_BIN - UPPER_BIN, TOP_BIN - UPPER_BIN + high_bands[0][1]);
        AWAIT(find_tone(state, UPPER_BIN, UPPER_TONE_HZ, END_TONE_HZ));
        AWAIT(take_bins(state, 0, N_BINS));
        AWAIT(find_tone(state, 0, LOWEST_TONE_HZ, least(UPPER_TONE_HZ, END_TONE_HZ)));
        SPEND(N_BINS * 10);
        if (!state->n_tones) state->raw_power = signal_power(state);
        if (!state->count || state->count > MOST_TONES || state->n_tones == MOST_TONES) break;
        AWAIT(remove_tone(state));
        find_trend(state);
    }
    SPEND(N_BINS * 20);
    judge_bands(state);
    END;
}

/* This epoch's row of evidence: the bands' log powers, and then the features. */
static float *newest_evidence(sleeprt_state *state)
{
    return state->evidence + state->n_judged % EPOCHS_JUDGED * N_EVIDENCE;
}

static void measure_levels(sleeprt_state *state)
{
    float levels[N_LEVELS], *const features = newest_evidence(state) + N_BANDS, beta_hz = 21.25f;
    for (uint32_t i = 0; i < N_LEVELS; i++) {
        levels[i] = logf(power_between(SPECTRUM, level_bins[i][0], level_bins[i][1]) * level_factors[i] + TINY);
    }
    if (high_bands[0][1]) { /* a higher band tells more, where the rate has one */
        levels[BETA] = logf(state->found[0] / 120 + TINY);
        beta_hz = 26;
    }
    memcpy(newest_evidence(state), levels, N_BANDS * sizeof *levels);
    features[BETA_DELTA_RATIO] = larger(levels[QUICK] - levels[SLOW], -10);
    features[DRIFT_RATIO] = smaller(levels[SLOWEST] - levels[WHOLE], 7);
    features[BETA_SLOPE] = larger((levels[BETA] - levels[LOW_BETA]) / logf(beta_hz / 16.5f), -12);
    features[BETA_THETA_RATIO] = larger(levels[BETA] - levels[THETA], -9);
}

static float hz_of(uint32_t bin) { return (float)bin / 30; }
static float ramp(float value) { return clipped(value, 0, 1); }

/* A bin's weight in the inverse transform of a real signal. The Nyquist bin has no mirror image. */
static float share_of(uint32_t bin) { return (bin < N_BINS - 1 ? 2.0f : 1.0f) / N_SLOW; }

static phasor weighted(const sleeprt_state *state, uint32_t bin, float weight)
{
    return bin < N_BINS ? (phasor){SPECTRUM[2 * bin] * weight, -SPECTRUM[2 * bin + 1] * weight} : (phasor){0, 0};
}

static phasor fast_at(const sleeprt_state *state, uint32_t bin)
{
    return weighted(state, bin, share_of(bin) * hz_of(bin) * ramp((hz_of(bin) - 3) / 2));
}

static phasor rhythms_at(const sleeprt_state *state, uint32_t bin)
{
    return weighted(state, bin, share_of(bin) * ramp((hz_of(bin) - 3) / 2) * ramp((16 - hz_of(bin)) / 4));
}

static phasor beating_at(const sleeprt_state *state, uint32_t bin)
{
    const float weight = share_of(bin) * sqrtf(hz_of(bin)) * ramp((hz_of(bin) - 0.3f) / 0.3f);
    return (phasor){power_of(weighted(state, bin, 1)) * weight, 0};
}

static phasor colour_at(const sleeprt_state *state, uint32_t at)
{
    const uint32_t bin = 60 + 120 * state->part + at;
    return weighted(state, bin, hz_of(bin) / 120);
}

/* Replaces the fast activity in SCRATCH with each second's energy, followed by each second's kurtosis. */
static void measure_seconds(sleeprt_state *state)
{
    float energies[30], kurtoses[30];
    for (uint32_t second = 0; second < 30; second++) {
        const float *const fast = SCRATCH + second * (N_SLOW / 30);
        float energy = 1e-20f, peakedness = 0;
        for (uint32_t i = 0; i < N_SLOW / 30; i++) energy += fast[i] * fast[i];
        const float unit = 1 / sqrtf(energy);
        for (uint32_t i = 0; i < N_SLOW / 30; i++) {
            const float scaled = fast[i] * unit;
            peakedness += scaled * scaled * scaled * scaled;
        }
        energies[second] = energy;
        kurtoses[second] = peakedness * (N_SLOW / 30);
    }
    memcpy(SCRATCH, energies, sizeof energies);
    memcpy(SCRATCH + 30, kurtoses, sizeof kurtoses);
}

/* Returns the median of the seconds' kurtoses. */
static float compare_seconds(sleeprt_state *state, float *features)
{
    const float median = sleeprt_ranked(SCRATCH, 30, 15), kurtosis = sleeprt_ranked(SCRATCH + 30, 30, 15);
    features[LEVEL_VARIATION] = 0; /* mean absolute deviation of log energy from the median */
    for (uint32_t second = 0; second < 30; second++) {
        features[LEVEL_VARIATION] += fabsf(logf(SCRATCH[second] / median)) / 30;
        state->has_burst |= SCRATCH[second] > BURST_POWER * median;
    }
    features[KURTOSIS] = logf(kurtosis + 1e-9f);
    return kurtosis;
}

static void square(sleeprt_state *state, uint32_t first, uint32_t end)
{
    for (uint32_t i = first; i < end; i++) state->sum += SCRATCH[i] *= SCRATCH[i];
}

static float peak_autocorrelation(const float *correlations)
{
    float best = correlations[FIRST_LAG];
    for (uint32_t lag = FIRST_LAG; lag < END_LAG; lag++) best = larger(best, correlations[lag]);
    return best / (correlations[0] + TINY);
}

/* `levels` has five bands in fifteen 2 s windows. Noise whose level wanders moves all its bands together. */
static float colour_variation(float *levels)
{
    float sum = 0;
    for (uint32_t time = 0; time < 15; time++) {
        float mean = 0;
        for (uint32_t band = 0; band < 5; band++) mean += levels[15 * band + time] / 5;
        for (uint32_t band = 0; band < 5; band++) levels[15 * band + time] -= mean;
    }
    for (const float *band = levels; band < levels + 75; band += 15) {
        float mean = 0;
        for (uint32_t time = 0; time < 15; time++) mean += band[time] / 15;
        for (uint32_t time = 0; time < 15; time++) sum += (band[time] - mean) * (band[time] - mean);
    }
    return sqrtf(sum / 75);
}

static int gather_evidence(sleeprt_state *state)
{
    float *const features = newest_evidence(state) + N_BANDS, *const colours = SCRATCH + 240;
    BEGIN(2);
    SPEND(STEP_COST);
    measure_levels(state);
    AWAIT(sleeprt_transform(state, fast_at, N_SLOW, 0, N_SLOW, SCRATCH, REAL));
    SPEND(STEP_COST);
    measure_seconds(state);
    SPEND(15000);
    features[MEAN_TO_MEDIAN_ENERGY] = 0;
    /* An EEG may carry large heartbeats, but goes on between them. */
    if (compare_seconds(state, features) > SPIKY_KURTOSIS) {
        AWAIT(sleeprt_transform(state, rhythms_at, N_SLOW, 0, N_SLOW, SCRATCH, REAL));
        state->sum = 0;
        IN_BLOCKS(square, N_SLOW, 12);
        AWAIT(sleeprt_select(state, SCRATCH, N_SLOW, N_SLOW / 2 - 1, state->found));
        AWAIT(sleeprt_select(state, SCRATCH, N_SLOW, N_SLOW / 2, state->found + 1));
        const float median = (state->found[0] + state->found[1]) / 2;
        features[MEAN_TO_MEDIAN_ENERGY] = smaller(logf(0.455f * (state->sum / N_SLOW) / (median + TINY) + 1e-9f), 4);
    }
    AWAIT(sleeprt_transform(state, beating_at, N_SLOW, 0, END_LAG, SCRATCH, REAL));
    SPEND(END_LAG * 10);
    features[REPETITION] = peak_autocorrelation(SCRATCH);
    for (state->part = 0; state->part < 5; state->part++) {
        AWAIT(sleeprt_transform(state, colour_at, 120, 0, 120, SCRATCH, COMPLEX));
        SPEND(3000);
        for (uint32_t time = 0; time < 15; time++) {
            colours[15 * state->part + time] = logf(power_between(SCRATCH, 8 * time, 8 * time + 8) + TINY);
        }
    }
    SPEND(3000);
    features[COLOUR_VARIATION] = colour_variation(colours);
    state->n_judged++;
    END;
}

static void average_evidence(const sleeprt_state *state, float *features)
{
    const uint32_t n_epochs = least(state->n_judged, EPOCHS_JUDGED);
    float mean[N_EVIDENCE] = {0}, squares = 0, distance = 0;
    for (uint32_t i = 0; i < n_epochs * N_EVIDENCE; i++) mean[i % N_EVIDENCE] += state->evidence[i] / (float)n_epochs;
    memcpy(features, mean + N_BANDS, SPECTRAL_MISFIT * sizeof *mean);
    for (uint32_t row = 0; row <= N_BANDS; row++) { /* the last row gives the curvature */
        squares += distance * distance;
        distance = 0;
        for (uint32_t band = 0; band < N_BANDS; band++) distance += misfits[n_epochs - 1][row][band] * mean[band];
    }
    features[SPECTRAL_MISFIT] = sqrtf(squares);
    features[SPECTRAL_BUMP] = sqrtf(larger(squares - larger(distance, 0) * distance, 0));
    features[N_EPOCHS] = (float)n_epochs;
    features[FEATURELESS_EPOCHS] = (float)state->n_featureless;
}

/* The first rule that holds decides. Returns whether that rule calls the signal featureless. */
static int apply_rules(sleeprt_state *state, const float *features)
{
#define RULE(holds, quality, reason, is_featureless) \
    if (holds) return set_verdict(state, quality, reason), state->is_in_doubt = 1, is_featureless
@RULES@
    return 0;
}

int sleeprt_check_spectrum(sleeprt_state *state)
{
    float features[N_FEATURES];
    BEGIN(1);
    if (!state->n_judged) state->n_featureless = NO_GRACE_EPOCHS;
    AWAIT(gather_evidence(state));
    SPEND(5000);
    average_evidence(state, features);
    if (apply_rules(state, features)) state->n_featureless++;
    else if (state->n_judged > 2 && is_usable(state)) state->n_featureless = 0;
    END;
}
