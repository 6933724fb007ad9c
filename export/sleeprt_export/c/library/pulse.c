/* Does an epoch of PPG hold a pulse, and did the wearer move? The runtime's `pulse.py` says what each feature is. */

enum { N_BINS = N / 2 + 1 < 490 ? N / 2 + 1 : 490, N_SLOPES = SEGMENTS * SEGMENT };

static phasor detrended_at(const sleeprt_state *state, uint32_t at)
{
    return (phasor){((EPOCH[at] - EPOCH[0]) - state->slope * (float)at) / (state->top - state->bottom), 0};
}

/* `found` gets the sums of the samples' distances from `origin`, of their magnitudes, and of their squares. */
static void sum_distances(sleeprt_state *state, uint32_t first, uint32_t end)
{
    if (!first) memset(state->found, 0, sizeof state->found);
    for (uint32_t at = first; at < end; at++) {
        const float distance = (EPOCH[at] - EPOCH[0]) / (state->top - state->bottom) - state->origin;
        state->found[0] += distance;
        state->found[1] += fabsf(distance);
        state->found[2] += distance * distance;
    }
}

/* Fills SPECTRUM, and puts the squareness (1 for a square wave) in `sum`. */
int sleeprt_take_spectrum(sleeprt_state *state)
{
    BEGIN(1);
    state->origin = 0;
    IN_BLOCKS(sum_distances, N, 25);
    state->origin = state->found[0] / N;
    IN_BLOCKS(sum_distances, N, 25);
    state->sum = state->found[1] * state->found[1] / (N * state->found[2] + TINY);
    state->slope = (EPOCH[N - 1] - EPOCH[0]) / (N - 1);
    AWAIT(sleeprt_transform(state, detrended_at, N, 0, N_BINS, SPECTRUM, COMPLEX));
    END;
}

static phasor slope_at(const sleeprt_state *state, uint32_t bin)
{
    const float hz = (float)bin / 30;
    const float weight = 2.0f / N_SLOPES * hz * clipped((hz - 0.3f) / 0.3f, 0, 1) * clipped((6 - hz) / 2, 0, 1);
    return bin < N_SLOPES / 2 ? (phasor){-SPECTRUM[2 * bin + 1] * weight, -SPECTRUM[2 * bin] * weight} : (phasor){0, 0};
}

#define PERIODICITIES state->evidence
#define SKEWNESSES (state->evidence + SEGMENTS)
#define ENERGIES (state->evidence + 2 * SEGMENTS)

static void measure_segment(sleeprt_state *state, uint32_t segment)
{
    float *const slopes = SCRATCH + segment * SEGMENT, energy = TINY, cubes = 0, best = -1;
    for (uint32_t i = 0; i < SEGMENT; i++) energy += slopes[i] * slopes[i];
    for (uint32_t i = 0; i < SEGMENT; i++) {
        slopes[i] /= sqrtf(energy);
        cubes += slopes[i] * slopes[i] * slopes[i];
    }
    for (uint32_t lag = FIRST_LAG; lag < END_LAG; lag++) {
        float correlation = 0;
        for (uint32_t i = lag; i < SEGMENT; i++) correlation += slopes[i] * slopes[i - lag];
        best = larger(best, correlation);
    }
    PERIODICITIES[segment] = best;
    SKEWNESSES[segment] = cubes * sqrtf(SEGMENT);
    ENERGIES[segment] = energy;
}

static void power_under_hann(sleeprt_state *state, uint32_t first, uint32_t end)
{
    for (uint32_t at = first; at < end; at++) {
        SCRATCH[at] = 0;
        if (at == 0 || at == N_BINS - 1) continue;
        const phasor below = bin_of(SPECTRUM, at - 1), bin = bin_of(SPECTRUM, at), above = bin_of(SPECTRUM, at + 1);
        SCRATCH[at] = power_of((phasor){bin.re - (below.re + above.re) / 2, bin.im - (below.im + above.im) / 2});
    }
}

static float sum_between(const float *powers, uint32_t first, uint32_t end)
{
    float sum = 0;
    for (uint32_t at = first; at < least(end, N_BINS); at++) sum += powers[at];
    return sum;
}

/* Breathing modulates every pulse, and a pulse rises faster than it falls. */
static int is_too_regular(const float *powers, float squareness)
{
    uint32_t peak = 15;
    for (uint32_t at = peak; at < 240; at++) peak = powers[at] > powers[peak] ? at : peak;
    const uint32_t reach = least(13, 45 * peak / 100);
    const float line = sum_between(powers, peak - 3, peak + 4);
    const float second = sum_between(powers, 2 * peak - 3, 2 * peak + 4);
    const float beside = sum_between(powers, peak - reach, peak - 3) + sum_between(powers, peak + 4, peak + reach + 1);
    const float noise_floor = 2 * (float)(reach - 3) * sleeprt_ranked(powers + 240, 90, 45) / 0.69314718f;
    const float sidebands = larger(beside - noise_floor, beside / 4);
    const int is_symmetric = second < SYMMETRIC_HARMONIC * line && sidebands < SYMMETRIC_SIDEBANDS * line;
    return sidebands < LEAST_SIDEBANDS * line || is_symmetric ||
           (squareness > SQUARE && second < SQUARE_HARMONIC * line);
}

static void judge_pulse(sleeprt_state *state)
{
    const float periodicity = sleeprt_ranked(PERIODICITIES, SEGMENTS, SEGMENTS / 2);
    const float skewness = fabsf(sleeprt_ranked(SKEWNESSES, SEGMENTS, SEGMENTS / 2));
    const float unevenness =
        sqrtf(sleeprt_ranked(ENERGIES, SEGMENTS, SEGMENTS - 1)) / sqrtf(sleeprt_ranked(ENERGIES, SEGMENTS, 0));
    const int has_contrast =
        power_between(SPECTRUM, 20, 110) > LEAST_CONTRAST * (power_between(SPECTRUM, 240, 330) + TINY);
    const int is_alive = skewness > SKEWED || unevenness > UNEVEN || periodicity > NEARLY_PERIODIC;
    if (!(periodicity > PERIODIC || (has_contrast && is_alive))) {
        set_verdict(state, SLEEPRT_UNUSABLE, FAULT_NO_PULSE);
    } else if (is_too_regular(SCRATCH, state->sum)) {
        set_verdict(state, SLEEPRT_UNUSABLE, FAULT_TOO_REGULAR);
    } else if (unevenness > MOVING_UNEVENNESS || (periodicity < MOVING_PERIODICITY && skewness < MOVING_SKEWNESS)) {
        set_verdict(state, SLEEPRT_DEGRADED, FAULT_MOVEMENT);
    }
}

int sleeprt_check_spectrum(sleeprt_state *state)
{
    BEGIN(1);
    AWAIT(sleeprt_transform(state, slope_at, N_SLOPES, 0, N_SLOPES, SCRATCH, REAL));
    for (state->part = 0; state->part < SEGMENTS; state->part++) {
        SPEND(SEGMENT * END_LAG * 7);
        measure_segment(state, state->part);
    }
    IN_BLOCKS(power_under_hann, N_BINS, 30);
    SPEND(STEP_COST);
    judge_pulse(state);
    END;
}
