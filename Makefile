PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
C_SOURCES := $(wildcard csrc/*.c csrc/simd/*.c)
BUILD_INPUTS := pyproject.toml setup.py csrc/build.py $(C_SOURCES) $(wildcard csrc/*.h csrc/simd/*.h)
WARNINGS := -Wall -Wextra -Wshadow -Wconversion -Werror

.PHONY: demo test lint bench check-arm clean

demo: $(VENV)/.has-package
	$(BIN)/python -m dumpydb -f examples/tour.sql

test: $(VENV)/.has-package $(VENV)/.has-test
	$(BIN)/python -m pytest

lint: $(VENV)/.has-package $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	for source in $(C_SOURCES); do $(CC) -std=gnu11 -O2 $(WARNINGS) -c -o /dev/null $$source || exit; done

bench: $(VENV)/.has-package $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.search

check-arm:
	mkdir -p build
	aarch64-linux-gnu-gcc -std=gnu11 -O3 -ffp-contract=off -fno-math-errno $(WARNINGS) -static -pthread \
		-Icsrc -o build/check-arm tests/arm/check.c $(C_SOURCES) -lm
	qemu-aarch64 build/check-arm

clean:
	rm -rf $(VENV) build dist *.egg-info *.so

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-package: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

-include tests/reliability/targets.mk
