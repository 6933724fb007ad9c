/* Some bins of a Fourier transform of any length, with no buffer of that length.
 * Decimation in time: short FFTs of strided inputs are multiplied by twiddle factors and summed. */

/* The twiddle factor exp(-2 pi i steps / n). */
phasor sleeprt_turn(uint32_t steps, uint32_t n)
{
    const uint32_t quarters = (4 * (steps % n) + n / 2) / n;
    const float x = 1.5707963f * (float)((int32_t)(4 * (steps % n)) - (int32_t)(quarters * n)) / (float)n, y = x * x;
    const float sine = x * (1 - y * (1.0f / 6 - y * (1.0f / 120 - y * (1.0f / 5040 - y * (1.0f / 362880)))));
    const float cosine = 1 - y * (0.5f - y * (1.0f / 24 - y * (1.0f / 720 - y * (1.0f / 40320))));
    const phasor turned = quarters & 1 ? (phasor){-sine, -cosine} : (phasor){cosine, -sine};
    return quarters & 2 ? (phasor){-turned.re, -turned.im} : turned;
}

static void put(float *bins, uint32_t at, float re, float im)
{
    bins[2 * at] = re;
    bins[2 * at + 1] = im;
}

static uint32_t radix_of(uint32_t n) { return n % 2 == 0 ? 2 : n % 3 == 0 ? 3 : 5; }

/* The longest short transform whose factors are 2, 3 and 5, and the order in which it wants its inputs. */
static void plan(sleeprt_state *state, uint32_t n)
{
    for (state->n_short = SLEEPRT_LONGEST_SHORT;; state->n_short--) {
        uint32_t rest = state->n_short;
        if (n % rest) continue;
        while (rest % radix_of(rest) == 0) rest /= radix_of(rest);
        if (rest == 1) break;
    }
    for (uint32_t i = 0; i < state->n_short; i++) {
        uint32_t place = 0;
        for (uint32_t size = state->n_short, digits = i, radix; size > 1; digits /= radix) {
            size /= radix = radix_of(size);
            place += digits % radix * size;
        }
        state->short_order[i] = (uint8_t)place;
    }
}

/* Joins each two neighbouring transforms of length `span`. */
static void join_two(float *bins, uint32_t n, uint32_t span)
{
    const phasor step = sleeprt_turn(1, 2 * span);
    phasor twiddle = {1, 0};
    for (uint32_t first = 0; first < span; first++, twiddle = times(twiddle, step)) {
        for (uint32_t at = first; at < n; at += 2 * span) {
            const phasor a = bin_of(bins, at), b = times(bin_of(bins, at + span), twiddle);
            put(bins, at, a.re + b.re, a.im + b.im);
            put(bins, at + span, a.re - b.re, a.im - b.im);
        }
    }
}

/* The same for three or five. */
static void join_odd(float *bins, uint32_t n, uint32_t span, uint32_t radix)
{
    const phasor step = sleeprt_turn(1, radix * span);
    phasor twiddle = {1, 0}, roots[5], parts[5];
    for (uint32_t i = 0; i < radix; i++) roots[i] = sleeprt_turn(i, radix);
    for (uint32_t first = 0; first < span; first++, twiddle = times(twiddle, step)) {
        for (uint32_t at = first; at < n; at += radix * span) {
            const phasor unturned = bin_of(bins, at);
            phasor turn = twiddle, total = unturned;
            for (uint32_t i = 1; i < radix; i++, turn = times(turn, twiddle)) {
                parts[i] = times(bin_of(bins, at + i * span), turn);
                total = (phasor){total.re + parts[i].re, total.im + parts[i].im};
            }
            put(bins, at, total.re, total.im);
            for (uint32_t bin = 1; 2 * bin < radix; bin++) { /* a bin and its mirror image share their products */
                phasor even = unturned, odd = {0, 0};
                for (uint32_t i = 1; i < radix; i++) {
                    const phasor root = roots[i * bin % radix];
                    even = (phasor){even.re + parts[i].re * root.re, even.im + parts[i].im * root.re};
                    odd = (phasor){odd.re - parts[i].im * root.im, odd.im + parts[i].re * root.im};
                }
                put(bins, at + bin * span, even.re + odd.re, even.im + odd.im);
                put(bins, at + (radix - bin) * span, even.re - odd.re, even.im - odd.im);
            }
        }
    }
}

static void short_transform(sleeprt_state *state, transform_input *input, uint32_t stride)
{
    const uint32_t n = state->n_short;
    for (uint32_t i = 0; i < n; i++) {
        const phasor value = input(state, state->pass + i * stride);
        put(state->short_bins, state->short_order[i], value.re, value.im);
    }
    for (uint32_t span = 1, radix; span < n; span *= radix) {
        radix = n / span % 5 == 0 ? 5 : n / span % 3 == 0 ? 3 : 2;
        if (radix == 2) join_two(state->short_bins, n, span);
        else join_odd(state->short_bins, n, span, radix);
    }
}

/* The twiddle factor is recomputed for each block, so that rounding errors do not build up. */
static void add_block(const sleeprt_state *state, uint32_t n, uint32_t bin, uint32_t n_bins, float *sums, int is_real)
{
    const phasor step = sleeprt_turn(state->pass, n);
    const float *const end = state->short_bins + 2 * state->n_short;
    const float *from = state->short_bins + 2 * (bin % state->n_short);
    for (phasor turn = sleeprt_turn(state->pass * bin, n); n_bins--; turn = times(turn, step)) {
        const phasor part = times(bin_of(from, 0), turn);
        *sums++ += part.re;
        if (!is_real) *sums++ += part.im;
        if ((from += 2) == end) from = state->short_bins;
    }
}

/* A task. The output is set to the bins, has them ADDED, or is set to their REAL parts.
 * REAL, on a spectrum's conjugate, is the inverse transform. */
int sleeprt_transform(sleeprt_state *state, transform_input *input, uint32_t n, uint32_t first_bin, uint32_t n_bins,
                      float *output, transform_output form)
{
    const uint32_t width = form == REAL ? 1 : 2;
    BEGIN(3);
    SPEND(SLEEPRT_LONGEST_SHORT * 100);
    plan(state, n);
    for (state->pass = 0; state->pass < n / state->n_short; state->pass++) {
        SPEND(state->n_short * 200);
        short_transform(state, input, n / state->n_short);
        for (state->bin = 0; state->bin < n_bins; state->bin += BLOCK) {
            SPEND(BLOCK * 32);
            const uint32_t n_now = least(BLOCK, n_bins - state->bin);
            float *const sums = output + width * state->bin;
            if (state->pass == 0 && form != ADDED) memset(sums, 0, width * n_now * sizeof *sums);
            add_block(state, n, first_bin + state->bin, n_now, sums, form == REAL);
        }
    }
    END;
}
