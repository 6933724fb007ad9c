# Firmware needs only sleeprt.h and sleeprt*.c. `make host` builds ./stage, to try them on this computer.
CFLAGS ?= -O2 -Wall -Wextra -Wpedantic
SOURCES := extras/stage.c sleeprt.c sleeprt_filter.c sleeprt_network.c sleeprt_quality.c

.PHONY: host clean

host: stage

stage: $(SOURCES) sleeprt.h
	$(CC) -std=c99 -I. $(CFLAGS) $(LDFLAGS) $(SOURCES) -lm -o $@

clean:
	rm -f stage
