PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
C_SOURCES := $(wildcard csrc/*.c csrc/*/*.c)
BUILD_INPUTS := pyproject.toml setup.py csrc/build.py $(C_SOURCES) $(wildcard csrc/*.h csrc/*/*.h)
WARNINGS := -Wall -Wextra -Wshadow -Wconversion -Werror
# A file stays in one process, so that its fixtures are made once. tests/conftest.py orders them.
ON_EVERY_CORE ?= --numprocesses auto --dist loadfile --no-loadscope-reorder
# Containers often set this. Each of the tests' child processes would then compile the package.
unexport PYTHONDONTWRITEBYTECODE

OLDEST ?= .venv-oldest
PYTHON_FLOOR = $(shell sed -n 's/^requires-python = ">=\([0-9.]*\).*/\1/p' pyproject.toml)
# The oldest Python allowed, from the PATH or from pyenv, if there is one that can make a venv.
OLDEST_PYTHON ?= $(shell PYENV_VERSION=$(PYTHON_FLOOR) python$(PYTHON_FLOOR) \
	-c "import ensurepip, sys; print(sys.executable)" 2>/dev/null || echo $(PYTHON))
# Quick, and between them they use every dependency.
OLDEST_TESTS ?= tests/api tests/sql tests/scripts tests/format_1 tests/format_2 tests/formats tests/shell \
	tests/distributed tests/times tests/core/test_construction.py

# A sample of every layer.
QUICK_TESTS ?= tests/scripts tests/format_1 tests/format_2/test_upgrade.py \
	$(patsubst %,tests/api/test_%.py,connection figures public_surface table) \
	$(patsubst %,tests/core/test_%.py,appending boundaries counters edge_cases stored_form) \
	$(patsubst %,tests/formats/test_%.py,end_to_end gaps_and_time text) \
	$(patsubst %,tests/sql/test_%.py,recordings statements) \
	tests/reliability/test_transactions.py tests/shell/test_commands.py tests/times/test_durations.py \
	tests/core/test_discovery.py::test_some_of_the_channels \
	tests/distributed/test_outages.py::test_a_get_goes_on_with_the_next_worker

PACKAGING := build/packaging

.PHONY: demo test test-quick test-oldest coverage mutate lint bench
.PHONY: wheel check-wheel check-sources check-arm clean

demo: $(VENV)/.has-package
	$(BIN)/python -m dumpydb -f examples/tour.sql

test: $(VENV)/.has-package $(VENV)/.has-test
	$(BIN)/python -m pytest $(ON_EVERY_CORE)

test-quick: $(VENV)/.has-package $(VENV)/.has-test
	$(BIN)/python -m pytest $(ON_EVERY_CORE) $(QUICK_TESTS)

# For example: make coverage TESTS=tests/sql
coverage: $(VENV)/.has-package $(VENV)/.has-test $(VENV)/.has-coverage
	$(BIN)/python -m pytest $(ON_EVERY_CORE) --cov --cov-report term --cov-report html $(TESTS)

# For example: make mutate MUTATE="dumpydb/index --seed 3 --count 40"
mutate: $(VENV)/.has-package $(VENV)/.has-test $(VENV)/.has-coverage
	$(BIN)/python -m tests.mutate $(MUTATE)

# Built and tested in copies, so that the checkout's own extension is neither replaced nor loaded.
test-oldest: $(OLDEST)/floors.txt
	rm -rf $(OLDEST)/source $(OLDEST)/suite
	mkdir $(OLDEST)/source $(OLDEST)/suite
	cp -R pyproject.toml setup.py README.md csrc dumpydb grammar $(OLDEST)/source
	cp -R pyproject.toml README.md benchmarks docs examples tests $(OLDEST)/suite
	cd $(OLDEST) && bin/python -m pip install --quiet --constraint floors.txt setuptools wheel cffi
	cd $(OLDEST) && bin/python -m pip install --quiet --constraint floors.txt --no-build-isolation \
		"./source[test]"
	cd $(OLDEST)/suite && env -u PYTHONPATH ../bin/python -m pytest $(ON_EVERY_CORE) $(OLDEST_TESTS)

lint: $(VENV)/.has-package $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	for source in $(C_SOURCES); do $(CC) -std=gnu11 -O2 $(WARNINGS) -Icsrc -c -o /dev/null $$source || exit; done

bench: $(VENV)/.has-package $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.search

# The wheel is built from the source distribution, which shows that nothing is missing there.
wheel: $(PACKAGING)/.has-tools
	rm -rf dist $(PACKAGING)/raw
	$(PACKAGING)/bin/python -m build --quiet --outdir $(PACKAGING)/raw
	PATH="$(abspath $(PACKAGING))/bin:$$PATH" auditwheel repair --strip -w dist $(PACKAGING)/raw/*.whl
	$(PACKAGING)/bin/abi3audit --strict dist/*.whl
	mv $(PACKAGING)/raw/*.tar.gz dist

check-wheel: wheel
	tests/installed/check.sh $(PYTHON) "$(CURDIR)"/dist/*.whl

check-sources: wheel
	tests/installed/check.sh $(PYTHON) "$(CURDIR)"/dist/*.tar.gz
	tests/installed/check.sh $(PYTHON) "git+file://$(CURDIR)"

check-arm:
	mkdir -p build
	aarch64-linux-gnu-gcc -std=gnu11 -O3 -ffp-contract=off -fno-math-errno $(WARNINGS) -static -pthread \
		-Icsrc -o build/check-arm tests/arm/check.c $(C_SOURCES) -lm
	qemu-aarch64 build/check-arm

clean:
	rm -rf $(VENV) $(OLDEST) build dist *.egg-info *.so

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-package: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

$(PACKAGING)/.has-tools:
	$(PYTHON) -m venv $(PACKAGING)
	$(PACKAGING)/bin/python -m pip install --quiet abi3audit auditwheel "build>=1.4" patchelf
	touch $@

# Each "name[extras]>=version" becomes name==version.
$(OLDEST)/floors.txt: pyproject.toml
	$(OLDEST_PYTHON) -m venv --clear $(OLDEST)
	grep -oE '"[A-Za-z][][A-Za-z0-9_., -]*>= *[0-9.]+' $< | sed 's/"//; s/\[.*\]//; s/>=/==/' > $@

-include tests/reliability/targets.mk
