.PHONY: sanitize sanitize-threads soak

SANITIZED ?= build/sanitized
address_FLAGS := -fsanitize=address,undefined -fno-sanitize-recover=all
thread_FLAGS := -fsanitize=thread
# The tests that reach the C code. Those of limits cap the address space, which a sanitizer needs.
REACH_C := tests/core --ignore tests/core/test_published.py tests/api/test_table.py \
	tests/times/test_overlaps.py tests/reliability/test_damage.py tests/reliability/test_threads.py
USE_THREADS := tests/reliability/test_threads.py

runtime = $(shell $(CC) -print-file-name=$(1))
python_headers = $(shell $(BIN)/python -c "import sysconfig; print(sysconfig.get_path('include'))")

# sitecustomize loads this copy before the checkout's own can be found, in child processes too.
$(SANITIZED)/%/_dumpydb_kernels.so: $(BUILD_INPUTS) $(VENV)/.has-package
	mkdir -p $(@D)
	$(BIN)/python -c "from csrc.build import ffi; ffi.emit_c_code('$(@D)/module.c')"
	echo "import _dumpydb_kernels" > $(@D)/sitecustomize.py
	$(CC) -std=gnu11 -O1 -g -ffp-contract=off -fno-math-errno -fno-omit-frame-pointer $($*_FLAGS) \
		-shared -fPIC -pthread -Icsrc -I$(python_headers) -o $@ $(@D)/module.c $(C_SOURCES) -lm

# $(1) is the sanitizer, $(2) its runtime and $(3) the tests. pyarrow's exceptions need libstdc++
# loaded with the runtime, and older runtimes cannot cope with newer kernels' random addresses.
define sanitized_tests
$(shell setarch -R true 2>/dev/null && echo setarch -R) env \
	PYTHONPATH=$(abspath $(SANITIZED)/$(1)) LD_PRELOAD="$(call runtime,$(2)) libstdc++.so.6" \
	ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 UBSAN_OPTIONS=print_stacktrace=1 \
	TSAN_OPTIONS=halt_on_error=1:ignore_noninstrumented_modules=1 \
	$(BIN)/python -c "import sys, pytest, _dumpydb_kernels as k; \
	assert '/$(1)/' in k.__file__; sys.exit(pytest.main())" --capture=sys $(3)
endef

sanitize: $(SANITIZED)/address/_dumpydb_kernels.so $(VENV)/.has-test
	$(call sanitized_tests,address,libasan.so,$(ON_EVERY_CORE) $(REACH_C))

sanitize-threads: $(SANITIZED)/thread/_dumpydb_kernels.so $(VENV)/.has-test
	$(call sanitized_tests,thread,libtsan.so,$(USE_THREADS))

# For example: make soak SOAK="random_kills --seed 7 --count 100"
soak: $(VENV)/.has-package $(VENV)/.has-test $(VENV)/.has-soak $(if $(SOAK),,sanitize-threads)
	$(BIN)/python -m tests.reliability.soak $(SOAK)
