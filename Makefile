PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready
# A plain path entry. The import hook that setuptools would install adds 20 ms to every start of Python.
EDITABLE := --config-settings editable_mode=compat --editable

.PHONY: demo test lint bench matrix fuzz soak clean

demo: $(READY)
	@mkdir -p .cache
	$(CC) -g -O2 -pthread samples/bank.c -o .cache/bank
	@.cache/bank > /dev/null & bank=$$!; sleep 1; \
	echo "$(BIN)/gdbdl attach $$bank"; echo; $(BIN)/gdbdl attach $$bank; status=$$?; \
	kill $$bank; test $$status = 1

test: $(READY)
	$(BIN)/pytest --quiet --numprocesses=auto --dist=worksteal

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict gdbdl gdbinit.py

bench: $(READY)
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.real_code
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.library_accuracy
	$(BIN)/python -m benchmarks.scan_accuracy --seeds 0:500 --clang
	$(BIN)/python -m benchmarks.python_accuracy
	$(BIN)/python -m benchmarks.python_speed
	$(BIN)/python -m benchmarks.monitor
	$(BIN)/python -m benchmarks.oracle
	$(BIN)/python -m benchmarks.predict
	$(BIN)/python -m benchmarks.predict_accuracy
	$(BIN)/python -m benchmarks.processes scale
	$(BIN)/python -m benchmarks.processes watching

soak: $(READY)
	$(BIN)/python -m benchmarks.soak
	$(BIN)/python -m benchmarks.false_alarms
	$(BIN)/python -m benchmarks.processes soak
	$(BIN)/python -m benchmarks.library_soak
	$(BIN)/python -m benchmarks.python_soak

matrix: $(READY)
	$(BIN)/python -m tests.matrix --quiet --numprocesses=auto

fuzz: $(READY)
	$(BIN)/python -m tests.fuzz
	$(BIN)/python -m tests.fuzz.binaries 0 5000

clean:
	rm -rf .venv .cache build dist gdbdl.egg-info gdbdl/monitor/*.so

# The prebuilt GDB is fetched only where the system has none with a Python that is new enough.
$(READY): pyproject.toml setup.py $(shell find gdbdl/monitor/native -type f) gdbdl/monitor/build.py
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet $(EDITABLE) '.[dev]'
	gdb -nx -batch -ex 'python import sys; assert sys.version_info >= (3, 9)' 2> /dev/null \
		|| $(BIN)/pip install --quiet $(EDITABLE) '.[gdb]'
	touch $@
