/* Filtering and resampling in one Fourier transform of the epoch and the 15 s before it, as the runtime does them.
 * Those 15 s are kept as their contribution to the spectrum, which takes the same memory at any rate. */

enum { N_WARM_UP = N / 2, N_IN = N_WARM_UP + N, N_OUT = MODEL_SAMPLES * 3 / 2 };

static const int16_t response[SLEEPRT_BINS][2] = {@RESPONSE@};

/* Detrended, since the transform joins the window's ends. A first epoch warms up on its mirror image. */
static phasor window_at(const sleeprt_state *state, uint32_t at)
{
    const float origin = state->warm_up_origin;
    const float sample = at >= N_WARM_UP ? EPOCH[at - N_WARM_UP] : state->has_warm_up ? origin : EPOCH[N_WARM_UP - at];
    return (phasor){(sample - origin) - state->slope * (float)at, 0};
}

static phasor filtered_at(const sleeprt_state *state, uint32_t bin)
{
    const float gain = 2.0f / N_IN / INT16_MAX;
    if (bin >= SLEEPRT_BINS) return (phasor){0, 0};
    const phasor filtered =
        times(bin_of(state->warm_up, bin), (phasor){gain * response[bin][0], gain * response[bin][1]});
    return (phasor){filtered.re, -filtered.im};
}

static phasor next_warm_up_at(const sleeprt_state *state, uint32_t at)
{
    return (phasor){at < N_WARM_UP ? EPOCH[N_WARM_UP + at] - state->warm_up_origin : 0, 0};
}

/* Puts the model's input at the start of `work`. The epoch's second half stays intact, as the next warm-up. */
int sleeprt_filter(sleeprt_state *state)
{
    const transform_output form = state->has_warm_up ? ADDED : COMPLEX;
    BEGIN(1);
    if (!state->has_warm_up) state->warm_up_origin = EPOCH[N_WARM_UP];
    state->slope = HAS_HIGHPASS ? (EPOCH[N - 1] - state->warm_up_origin) / (N_IN - 1) : 0;
    AWAIT(sleeprt_transform(state, window_at, N_IN, 0, SLEEPRT_BINS, state->warm_up, form));
    AWAIT(sleeprt_transform(state, filtered_at, N_OUT, N_OUT - MODEL_SAMPLES, MODEL_SAMPLES, state->work, REAL));
    state->warm_up_origin = EPOCH[N_WARM_UP];
    AWAIT(sleeprt_transform(state, next_warm_up_at, N_IN, 0, SLEEPRT_BINS, state->warm_up, COMPLEX));
    END;
}
