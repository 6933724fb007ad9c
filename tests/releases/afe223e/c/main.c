#include "sleeprt.h"

/* Yours. The first waits for the ADC, and counts the samples that its queue dropped before these. */
size_t adc_read(float *samples, size_t room, size_t *n_dropped);
void buzzer(int on);

static void on_epoch(const sleeprt_result *result, void *context)
{
    (void)context;
    buzzer(result->quality == SLEEPRT_OK && result->probabilities[SLEEPRT_N3] > 0.8f);
}

int main(void)
{
    static sleeprt_state night; /* too large for a stack */
    sleeprt_init(&night, on_epoch, NULL);
    for (;;) {
        float samples[32];
        size_t n_dropped, n_samples = adc_read(samples, 32, &n_dropped);
        sleeprt_lose(&night, n_dropped);
        sleeprt_push(&night, samples, n_samples);
    }
}
