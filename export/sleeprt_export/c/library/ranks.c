/* Medians and quartiles by radix selection, four bits at a time. It needs no buffer, and its run time is bounded. */

/* Keys are in the order of their values. */
static uint32_t key_of(const float *value)
{
    return bits_of(value) >> 31 ? ~bits_of(value) : bits_of(value) | 1u << 31;
}

static float value_of(uint32_t key)
{
    const uint32_t bits = key >> 31 ? key ^ 1u << 31 : ~key;
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

/* Finds the next digit of the key. `rank` is counted among the values that share its digits so far. */
static void add_digit(const float *values, uint32_t n, uint32_t place, uint32_t *key, uint32_t *rank)
{
    const uint32_t shift = 28 - 4 * place, wanted = *key >> shift;
    uint32_t counts[16] = {0}, digit;
    for (uint32_t i = 0; i < n; i++) {
        if ((digit = (key_of(values + i) >> shift) - wanted) < 16) counts[digit]++;
    }
    for (digit = 0; counts[digit] <= *rank; digit++) *rank -= counts[digit];
    *key |= digit << shift;
}

/* The value that sorting would put at `rank`. */
float sleeprt_ranked(const float *values, uint32_t n, uint32_t rank)
{
    uint32_t key = 0;
    for (uint32_t place = 0; place < 8; place++) add_digit(values, n, place, &key, &rank);
    return value_of(key);
}
