/* Find and remove steady tones, such as aliased mains. The runtime's `tones.py` gives the reasons. */

/* At -Ofast, these would be unrolled and copied into each caller, which costs flash. */
#ifdef __GNUC__
#define KEPT_SMALL __attribute__((noinline, cold))
#else
#define KEPT_SMALL
#endif

KEPT_SMALL static float median_power(const float *bins)
{
    float powers[SIDE_BINS];
    for (uint32_t i = 0; i < SIDE_BINS; i++) powers[i] = power_of(bin_of(bins, i));
    return sleeprt_ranked(powers, SIDE_BINS, SIDE_BINS / 2);
}

/* Searches one hertz, and keeps its peak if that stands out more than any so far. SPECTRUM begins at `first_bin`. */
static void search_band(sleeprt_state *state, uint32_t first_bin, uint32_t hz)
{
    const uint32_t first = hz * BINS_PER_HZ - first_bin;
    uint32_t peak = first;
    for (uint32_t at = first; at < first + BINS_PER_HZ; at++) {
        if (power_of(bin_of(SPECTRUM, at)) > power_of(bin_of(SPECTRUM, peak))) peak = at;
    }
    const float below = median_power(SPECTRUM + 2 * (peak - SIDE_BINS)), above = median_power(SPECTRUM + 2 * (peak + 1));
    const float rise = power_of(bin_of(SPECTRUM, peak)) / (larger(below, above) + TINY);
    state->count += rise > TONE_RISE;
    if (rise <= state->tone_rise) return;
    state->tone_rise = rise;
    state->tone_bin = first_bin + peak;
}

static int find_tone(sleeprt_state *state, uint32_t first_bin, uint32_t first_hz, uint32_t end_hz)
{
    BEGIN(2);
    for (state->item = first_hz; state->item < end_hz; state->item++) {
        SPEND(6000);
        search_band(state, first_bin, state->item);
    }
    END;
}

/* The Legendre polynomials at one sample of the epoch. */
KEPT_SMALL static void legendre(uint32_t at, float *values)
{
    const float x = (float)(2 * at + 1) / N - 1;
    values[0] = 1;
    values[1] = x;
    for (int k = 2; k < SLEEPRT_ENVELOPE_TERMS; k++) {
        values[k] = ((float)(2 * k - 1) * x * values[k - 1] - (float)(k - 1) * values[k - 2]) / (float)k;
    }
}

/* Shifts the tone down to 0 Hz, and adds up how much of each polynomial its envelope holds. */
static void fit_envelope(sleeprt_state *state, uint32_t first, uint32_t end)
{
    float polynomials[SLEEPRT_ENVELOPE_TERMS];
    for (uint32_t at = first ? first : 1; at < end; at++) {
        const phasor turn = sleeprt_turn(at * state->tone_bin, N);
        const float step = EPOCH[at] - EPOCH[at - 1];
        legendre(at, polynomials);
        for (int k = 0; k < SLEEPRT_ENVELOPE_TERMS; k++) {
            state->envelope[2 * k] += step * turn.re * polynomials[k];
            state->envelope[2 * k + 1] += step * turn.im * polynomials[k];
        }
    }
}

/* Divides by each polynomial's squared length, and by the gain of the differences that were fitted. */
KEPT_SMALL static void scale_envelope(sleeprt_state *state)
{
    const phasor turn = sleeprt_turn(state->tone_bin, N), conjugate_gain = {1 - turn.re, turn.im};
    for (uint32_t k = 0; k < SLEEPRT_ENVELOPE_TERMS; k++) {
        const phasor term = times(bin_of(state->envelope, k), conjugate_gain);
        const float factor = 2 * (float)(2 * k + 1) / N / power_of(conjugate_gain);
        state->envelope[2 * k] = term.re * factor;
        state->envelope[2 * k + 1] = term.im * factor;
    }
}

static void subtract_tone(sleeprt_state *state, uint32_t first, uint32_t end)
{
    float polynomials[SLEEPRT_ENVELOPE_TERMS];
    for (uint32_t at = first; at < end; at++) {
        const phasor turn = sleeprt_turn(at * state->tone_bin, N);
        float tone = 0;
        legendre(at, polynomials);
        for (int k = 0; k < SLEEPRT_ENVELOPE_TERMS; k++) {
            tone += (state->envelope[2 * k] * turn.re + state->envelope[2 * k + 1] * turn.im) * polynomials[k];
        }
        EPOCH[at] -= tone;
    }
}

static int remove_tone(sleeprt_state *state)
{
    BEGIN(2);
    memset(state->envelope, 0, sizeof state->envelope);
    IN_BLOCKS(fit_envelope, N, 200);
    scale_envelope(state);
    IN_BLOCKS(subtract_tone, N, 200);
    END;
}
