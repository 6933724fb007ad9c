/* The verdict on an epoch's samples, and the repair of those that a driver made up.
 * Every test is a ratio, so units, gain and offset do not matter. */

/* Three rows of bits, in the buffer that later holds the spectrum. */
enum { GLITCHES, DROPOUTS, WIDTHS, ROW_BYTES = (N + 7) / 8 };

static unsigned char *row_of(sleeprt_state *state, uint32_t row) { return (unsigned char *)SPECTRUM + row * ROW_BYTES; }
static int is_marked(sleeprt_state *state, uint32_t row, uint32_t at)
{
    return row_of(state, row)[at / 8] >> at % 8 & 1;
}

static void mark(sleeprt_state *state, uint32_t row, uint32_t first, uint32_t end)
{
    for (uint32_t at = first; at < end; at++) row_of(state, row)[at / 8] |= (unsigned char)(1 << at % 8);
}

static void clear_marks(sleeprt_state *state, uint32_t first, uint32_t end)
{
    memset(row_of(state, 0) + first, 0, end - first);
}

/* Draws straight lines over the samples that are not known, and finds the extremes. At least one sample is known. */
static void interpolate(sleeprt_state *state, uint32_t first, uint32_t end)
{
    float *const samples = EPOCH, top = first ? state->top : -UNKNOWN, bottom = first ? state->bottom : UNKNOWN;
    for (uint32_t at = first; at < end; at++) {
        if (!is_known(samples[at])) {
            uint32_t next = at;
            while (next < N && !is_known(samples[next])) next++;
            const float before = samples[at ? at - 1 : next], rise = next < N ? samples[next] - before : 0;
            for (uint32_t i = at; i < next; i++) {
                samples[i] = before + rise * ((float)(i - at + 1) / (float)(next - at + 1));
            }
        }
        top = larger(top, samples[at]);
        bottom = smaller(bottom, samples[at]);
    }
    state->top = top;
    state->bottom = bottom;
}

/* From this sample to the next; 0 outside the epoch. An index before the first wraps around, so it gives 0 too. */
static float step_size(const sleeprt_state *state, uint32_t at)
{
    return at < N - 1 ? fabsf(EPOCH[at + 1] - EPOCH[at]) : 0;
}
static int is_jump(const sleeprt_state *state, uint32_t at) { return step_size(state, at) > state->jump; }

static void sum_ordinary_steps(sleeprt_state *state, uint32_t first, uint32_t end)
{
    float sum = 0;
    for (uint32_t at = first; at < end; at++) {
        if (is_jump(state, at)) state->count--;
        else sum += step_size(state, at);
    }
    state->sum += sum;
}

/* A run of equal samples. A signal that runs into its rail is clipped; one that jumps to it has come off. */
static void judge_run(sleeprt_state *state, uint32_t first, uint32_t last)
{
    const float *const samples = EPOCH, value = samples[first];
    const int jumps_in = is_jump(state, first - 1), jumps_out = is_jump(state, last);
    if (last + 1 - first >= HELD_SAMPLES) {
        if (jumps_in || jumps_out || (value != state->top && value != state->bottom)) {
            set_verdict(state, SLEEPRT_UNUSABLE, FAULT_FLAT);
        }
    } else if (jumps_in && jumps_out && last + 1 - first >= DROPOUT_SAMPLES) {
        if ((samples[first - 1] < value) == (samples[last + 1] < value)) mark(state, DROPOUTS, first, last + 1);
    }
}

/* Also counts the jumps, and marks how far apart they are. `part` holds the last jump's index. */
static void find_runs(sleeprt_state *state, uint32_t first, uint32_t end)
{
    for (uint32_t at = first; at < end; at++) {
        if (at < N - 1 && EPOCH[at + 1] == EPOCH[at]) continue;
        if (at > state->run) judge_run(state, state->run, at);
        state->run = at + 1;
        if (!is_jump(state, at)) continue;
        const uint32_t apart = at - state->part;
        if (state->count++ && apart <= WIDEST_GLITCH) mark(state, WIDTHS, apart, apart + 1);
        state->part = at;
    }
}

static float largest_step_beside(const sleeprt_state *state, uint32_t at, int direction)
{
    float largest = 0;
    for (int i = 1; i <= STEPS_AROUND; i++) largest = larger(largest, step_size(state, at + (uint32_t)(direction * i)));
    return largest;
}

/* A jump away and one back soon after, amid ordinary steps. At an epoch's end, only one of the two shows. */
static void try_glitch(sleeprt_state *state, uint32_t away, uint32_t width)
{
    const uint32_t back = away + width;
    const float limit = GLITCH_SHARE * smaller(step_size(state, away), step_size(state, back));
    const float limit_at_end = width <= NARROW_GLITCH ? END_GLITCH_SHARE * step_size(state, away) : 0;
    if (away == width - 1 && largest_step_beside(state, away, 1) < limit_at_end) mark(state, GLITCHES, 0, width);
    if (back == N - 1 && largest_step_beside(state, away, -1) < limit_at_end) mark(state, GLITCHES, N - width, N);
    if (back >= N - 1 || fabsf(EPOCH[back + 1] - EPOCH[away]) >= limit) return;
    if (largest_step_beside(state, away, -1) < limit && largest_step_beside(state, back, 1) < limit) {
        mark(state, GLITCHES, away + 1, back + 1);
    }
}

static void count_marks(sleeprt_state *state, uint32_t first, uint32_t end)
{
    for (uint32_t at = first; at < end; at++) state->count += (uint32_t)is_marked(state, state->part, at);
}

static void forget_marked(sleeprt_state *state, uint32_t first, uint32_t end)
{
    for (uint32_t at = first; at < end; at++) {
        if (is_marked(state, state->part, at)) EPOCH[at] = UNKNOWN;
    }
}

static int repair(sleeprt_state *state)
{
    BEGIN(2);
    state->jump = 2 * UNKNOWN;
    for (state->part = 0; state->part < 2; state->part++) { /* the second pass leaves jumps out of the mean */
        state->sum = 0;
        state->count = N - 1;
        IN_BLOCKS(sum_ordinary_steps, N - 1, 20);
        state->jump = JUMP_STEPS * (state->sum / (float)state->count);
    }
    IN_BLOCKS(clear_marks, 3 * ROW_BYTES, 5);
    mark(state, WIDTHS, 1, NARROW_GLITCH + 1);
    state->run = state->count = 0;
    IN_BLOCKS(find_runs, N, 60);
    if (!is_usable(state) || !state->count) FINISH;

    for (state->at = 0; state->at < N - 1; state->at++) {
        SPEND(30);
        if (!is_jump(state, state->at)) continue;
        for (state->run = 1; state->run <= WIDEST_GLITCH; state->run++) {
            SPEND(is_marked(state, WIDTHS, state->run) ? 250 + 10 * state->run : 30);
            if (is_marked(state, WIDTHS, state->run)) try_glitch(state, state->at, state->run);
        }
    }
    for (state->part = GLITCHES; state->part <= DROPOUTS; state->part++) {
        state->count = 0;
        IN_BLOCKS(count_marks, N, 15);
        if (!state->count || state->count > UNUSABLE_SAMPLES) continue;
        set_verdict(state, SLEEPRT_DEGRADED, state->part == GLITCHES ? FAULT_GLITCHES : FAULT_DROPOUTS);
        IN_BLOCKS(forget_marked, N, 15);
        IN_BLOCKS(interpolate, N, 30);
    }
    END;
}

static int is_flat(const sleeprt_state *state, const float *second)
{
    const float level = 1e-7f * (state->top - state->bottom);
    float top = second[0], bottom = second[0];
    for (uint32_t i = 1; i < N / 30 && top - bottom <= level; i++) {
        top = larger(top, second[i]);
        bottom = smaller(bottom, second[i]);
    }
    return top - bottom <= level;
}

static void count_clipped(sleeprt_state *state, uint32_t first, uint32_t end)
{
    for (uint32_t at = first; at < end; at++) state->count += EPOCH[at] == state->top || EPOCH[at] == state->bottom;
}

/* The fault that has the largest share of the epoch decides. Shares are counted in thirtieths of a sample. */
static void judge_shares(sleeprt_state *state, uint32_t n_flat_seconds, uint32_t n_clipped)
{
    uint32_t worst = 30 * (state->n_unknown - state->n_lost), most = UNUSABLE_PARTS;
    const char *reason = FAULT_NOT_FINITE;
    if (n_flat_seconds * N > worst) {
        worst = n_flat_seconds * N;
        reason = FAULT_FLAT;
    }
    if (worst <= most && 30 * n_clipped > worst) {
        worst = 30 * n_clipped;
        most = UNUSABLE_CLIPPED_PARTS;
        reason = FAULT_CLIPPED;
    }
    if (worst > DEGRADED_PARTS) set_verdict(state, worst > most ? SLEEPRT_UNUSABLE : SLEEPRT_DEGRADED, reason);
    else if (30 * state->n_lost > 2 * DEGRADED_PARTS) set_verdict(state, SLEEPRT_DEGRADED, FAULT_LOST_SAMPLES);
}

int sleeprt_check_samples(sleeprt_state *state)
{
    BEGIN(1);
    if (2 * state->n_lost > N || state->longest_lost_run >= GAP_SAMPLES) {
        set_verdict(state, SLEEPRT_GAP, FAULT_NO_SAMPLES);
    } else if (state->n_unknown - state->n_lost > UNUSABLE_SAMPLES || state->longest_unknown_run >= GAP_SAMPLES) {
        set_verdict(state, SLEEPRT_UNUSABLE, FAULT_NOT_FINITE);
    } else if (state->n_unknown > state->n_lost) {
        set_verdict(state, SLEEPRT_DEGRADED, FAULT_DROPOUTS);
    }
    if (!is_usable(state)) FINISH;
    IN_BLOCKS(interpolate, N, 30);
    if (state->top - state->bottom > TINY) AWAIT(repair(state));
    if (state->top - state->bottom <= TINY) set_verdict(state, SLEEPRT_UNUSABLE, FAULT_FLAT);
    if (!is_usable(state)) FINISH;

    state->run = state->count = 0;
    for (state->part = 0; state->part < 30; state->part++) {
        SPEND(N / 30 * 20);
        state->run += (uint32_t)is_flat(state, EPOCH + state->part * (N / 30));
    }
    IN_BLOCKS(count_clipped, N, 16);
    judge_shares(state, state->run, state->count);
    END;
}
