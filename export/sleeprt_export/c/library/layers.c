/* The network: a table of layers, each of which can stop after any of its outputs. Weights are integers with a
 * factor for each row, and all arithmetic is in floats. */

enum { @KINDS@ };
enum { IN_WORK, IN_MEMORY, IN_CONSTANTS };
typedef @INDEX@ small;

typedef struct {
    small place, at, steps[3];
} view;

typedef struct {
    uint8_t kind, is_wide; /* with weights of 16 bits */
    small counts[3];       /* a product's are of rows, outputs and inputs; a GRU's of steps, units and inputs */
    view out, a, b;        /* a GRU's `b` is its first state */
    small factors;         /* among the constants: a factor and a bias for each row of weights */
    uint32_t weights;
} layer;

static const layer layers[] = {@LAYERS@};
static const float constants[] = {@FLOATS@};
static const int8_t narrow_weights[] = {@NARROW_WEIGHTS@};
static const int16_t wide_weights[] = {@WIDE_WEIGHTS@};

static int32_t offset_of(const view *of, uint32_t i, uint32_t j, uint32_t k)
{
    return of->at + (int32_t)i * of->steps[0] + (int32_t)j * of->steps[1] + (int32_t)k * of->steps[2];
}

static const float *input_of(const sleeprt_state *state, const view *of, uint32_t i, uint32_t j, uint32_t k)
{
    const float *const start = of->place == IN_WORK ? state->work : of->place == IN_MEMORY ? state->memory : constants;
    return start + offset_of(of, i, j, k);
}

static float sigmoid(float value) { return 1 / (1 + expf(-clipped(value, -30, 30))); }
static float hyperbolic_tangent(float value) { return 2 * sigmoid(2 * value) - 1; }

/* One line of an element-wise layer. In a sum or a maximum, the output has a stride of 0 and is also `a`. */
static void map(sleeprt_state *state, const layer *of, uint32_t line, uint32_t first, int32_t n)
{
    const uint32_t i = line / (uint32_t)of->counts[1], j = line % (uint32_t)of->counts[1];
    const float *const as = input_of(state, &of->a, i, j, first), *const bs = input_of(state, &of->b, i, j, first);
    float *const out = state->work + offset_of(&of->out, i, j, first);
    const int32_t out_step = of->out.steps[2], a_step = of->a.steps[2], b_step = of->b.steps[2];
#define A as[k * a_step]
#define B bs[k * b_step]
#define CASE(kind, value) case kind: for (int32_t k = 0; k < n; k++) out[k * out_step] = value; break
    switch (of->kind) {
        CASE(COPY, A);
        CASE(ADD, A + B);
        CASE(SUB, A - B);
        CASE(MUL, A * B);
        CASE(DIV, A / B);
        CASE(MAX, larger(A, B));
        CASE(MIN, smaller(A, B));
        CASE(GREATER, (float)(A > B));
        CASE(ABS, fabsf(A));
        CASE(SQRT, sqrtf(A));
        CASE(EXP, expf(larger(A, -80)));
        CASE(LOG, logf(A));
        CASE(SIGMOID, sigmoid(A));
        CASE(TANH, hyperbolic_tangent(A));
    }
}

/* Four rows at once share the cost of reading each weight. */
#define DOTS(name, type) \
    static void name(const type *weights, const float *a, int32_t step, uint32_t n_rows, uint32_t n, float *sums) \
    { \
        const type *const end = weights + n; \
        float sum_a = 0, sum_b = 0, sum_c = 0, sum_d = 0; \
        if (n_rows == 4) { \
            for (const float *b = a + step, *c = b + step, *d = c + step; weights != end;) { \
                const float weight = *weights++; \
                sum_a += weight * *a++, sum_b += weight * *b++, sum_c += weight * *c++, sum_d += weight * *d++; \
            } \
            sums[0] = sum_a, sums[1] = sum_b, sums[2] = sum_c, sums[3] = sum_d; \
        } else for (int32_t row = 0; row < (int32_t)n_rows; row++) { \
            const float *b = a + row * step; \
            sum_a = 0; \
            for (const type *weight = weights; weight != end;) sum_a += (float)*weight++ * *b++; \
            sums[row] = sum_a; \
        } \
    }
DOTS(narrow_dots, int8_t)
DOTS(wide_dots, int16_t)

/* One row of weights, which starts at `first`, on up to four rows of `n` inputs. */
static void dot_row(const layer *of, uint32_t row, uint32_t first, const float *inputs, uint32_t n_rows, uint32_t n,
                    float *sums)
{
    const float *const factor = constants + of->factors + 2 * row;
    if (of->is_wide) wide_dots(wide_weights + of->weights + first, inputs, of->a.steps[0], n_rows, n, sums);
    else narrow_dots(narrow_weights + of->weights + first, inputs, of->a.steps[0], n_rows, n, sums);
    for (uint32_t i = 0; i < n_rows; i++) sums[i] = sums[i] * factor[0] + factor[1];
}

static void multiply(sleeprt_state *state, const layer *of, uint32_t row, uint32_t output)
{
    const uint32_t n_rows = least(4, (uint32_t)of->counts[0] - row), n_inputs = (uint32_t)of->counts[2];
    float sums[4];
    dot_row(of, output, output * n_inputs, input_of(state, &of->a, row, 0, 0), n_rows, n_inputs, sums);
    for (uint32_t i = 0; i < n_rows; i++) state->work[offset_of(&of->out, row + i, output, 0)] = sums[i];
}

/* The rows of weights are ONNX's: update, reset and candidate on the inputs, and then the same on the state. */
static void step_unit(sleeprt_state *state, const layer *of, uint32_t step, uint32_t unit)
{
    const uint32_t n_units = (uint32_t)of->counts[1], n_inputs = (uint32_t)of->counts[2];
    const float *const before = step ? input_of(state, &of->out, step - 1, 0, 0) : input_of(state, &of->b, 0, 0, 0);
    float given[3], kept[3];
    for (uint32_t gate = 0, row = unit; gate < 3; gate++, row += n_units) {
        dot_row(of, row, row * n_inputs, input_of(state, &of->a, step, 0, 0), 1, n_inputs, given + gate);
        dot_row(of, 3 * n_units + row, (3 * n_inputs + row) * n_units, before, 1, n_units, kept + gate);
    }
    const float candidate = hyperbolic_tangent(given[2] + sigmoid(given[1] + kept[1]) * kept[2]);
    state->work[offset_of(&of->out, step, unit, 0)] = candidate + sigmoid(given[0] + kept[0]) * (before[unit] - candidate);
}

static int run_layer(sleeprt_state *state, const layer *of)
{
    const uint32_t n_first = (uint32_t)of->counts[0], n_second = (uint32_t)of->counts[1];
    const uint32_t n_third = (uint32_t)of->counts[2];
    BEGIN(2);
    if (of->kind == PRODUCT || of->kind == GRU) {
        for (state->item = 0; state->item < n_first; state->item += of->kind == GRU ? 1 : 4) {
            for (state->at = 0; state->at < n_second; state->at++) {
                SPEND(of->kind == GRU ? 24 * (n_second + n_third) + 700 : 22 * n_third + 180);
                if (of->kind == GRU) step_unit(state, of, state->item, state->at);
                else multiply(state, of, state->item, state->at);
            }
        }
        FINISH;
    }
    for (state->item = 0; state->item < n_first * n_second; state->item++) {
        for (state->at = 0; state->at < n_third; state->at += BLOCK) {
            SPEND(least(BLOCK, n_third - state->at) * (of->kind < SQRT ? 14 : 110) + 130);
            map(state, of, state->item, state->at, (int32_t)least(BLOCK, n_third - state->at));
        }
    }
    END;
}

static void store_memory(sleeprt_state *state, uint32_t first, uint32_t end)
{
    const float *const next = state->work + (is_usable(state) ? NEXT_MEMORY_AT : BLANK_MEMORY_AT);
    for (uint32_t i = first; i < end; i++) {
        if (fabsf(next[i] - state->memory[i]) > 1e-6f) state->is_at_rest = 0;
        state->memory[i] = next[i];
    }
}

/* The signal is at the start of `work`. With no signal, the blank layers advance the memory until it converges. */
int sleeprt_network(sleeprt_state *state)
{
    const uint32_t end = is_usable(state) ? FIRST_BLANK_LAYER : sizeof layers / sizeof *layers;
    BEGIN(1);
    if (state->is_at_rest && !is_usable(state)) FINISH;
    for (state->layer = is_usable(state) ? 0 : FIRST_BLANK_LAYER; state->layer < end; state->layer++) {
        AWAIT(run_layer(state, layers + state->layer));
    }
    state->is_at_rest = !is_usable(state);
    IN_BLOCKS(store_memory, SLEEPRT_MEMORY_FLOATS, 14);
    END;
}
