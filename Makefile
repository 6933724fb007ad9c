PYTHON ?= python3
BIN := .venv/bin
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
APT := $(SUDO) apt-get update -qq && $(SUDO) env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends

.PHONY: demo test test-slow test-lowest test-firmware test-arm lint install install-dev system-tools

demo: install
	$(BIN)/sleeprt demo

# Three workers keep two cores busy, since many tests wait for a stream.
test: lint test-lowest
	$(BIN)/python -m compileall -q runtime firmware_sim train export
	$(BIN)/pytest -n 3 --dist worksteal -m "not slow"

test-slow: install-dev
	$(BIN)/pytest -n 2 --dist worksteal -m slow

# The runtime's tests on the oldest Python and libraries that pyproject.toml allows, but for those that
# need PyTorch's tools or real data, and the longest. Old libraries use what newer ones deprecate.
test-lowest: .lowest/stamp
	.lowest/bin/python -m compileall -q runtime firmware_sim
	SLEEPRT_DATA= .lowest/bin/pytest -q -n 3 --dist worksteal tests/runtime --ignore tests/runtime/models \
		-W ignore::DeprecationWarning -k "not (with_no_second_program or keep_their_true_times or a_mutated_file)"

# The browser for the page's tests, PortAudio, CMake, and the Cortex-M's compiler and emulator. Without them those tests skip.
system-tools:
	for tool in chromium cmake arm-none-eabi-gcc qemu-system-arm; do command -v $$tool >/dev/null || missing=1; done; \
	/sbin/ldconfig -p | grep -q libportaudio || missing=1; \
	[ -z "$$missing" ] || { $(APT) chromium cmake libportaudio2 gcc-arm-none-eabi libnewlib-arm-none-eabi qemu-system-arm >/dev/null; }

test-firmware: install-dev system-tools
	$(BIN)/pytest -n 2 tests/export/test_c_*.py tests/firmware_sim/test_emulator.py

test-arm: install
	$(APT) qemu-user gcc-aarch64-linux-gnu
	tools/test_arm.sh

lint: install-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: .venv/base.stamp
install-dev: .venv/dev.stamp

$(BIN)/pip:
	$(PYTHON) -m venv .venv

# On its own, so that the oldest libraries are tested while PyTorch installs.
$(BIN)/uv: | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints-dev.txt uv

.venv/base.stamp: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

# The stubs declare TensorRT itself as a dependency, which installs only beside a GPU.
.venv/dev.stamp: pyproject.toml constraints-dev.txt | $(BIN)/uv
	$(BIN)/pip install --quiet --constraint constraints-dev.txt --editable ".[dev]"
	$(BIN)/pip install --quiet --constraint constraints-dev.txt --no-deps tensorrt-stubs
	$(BIN)/python tools/repair_stubs.py .venv/stubs
	touch $@

.lowest/stamp: export UV_NATIVE_TLS = 1
.lowest/stamp: export UV_COMPILE_BYTECODE ?= 1
.lowest/stamp: pyproject.toml | $(BIN)/uv
	PYENV_VERSION=3.10 $(BIN)/uv venv --quiet --clear --python 3.10 .lowest
	$(BIN)/uv pip install --quiet --python .lowest --resolution lowest-direct --editable ".[viz,mne,brainflow]"
	$(BIN)/uv pip install --quiet --python .lowest hypothesis playwright pyedflib pytest pytest-xdist scikit-learn
	touch $@
