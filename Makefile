# Each target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tests of one file share compiled code, so a file stays with one worker.
PARALLEL := --numprocesses auto --maxprocesses 4 --dist loadfile
# The workers fill the cores, so more threads only cost time; and no test reads XLA's line numbers.
PYTEST := OPENBLAS_NUM_THREADS=1 XLA_FLAGS="$(XLA_FLAGS) --xla_cpu_parallel_codegen_split_count=1" \
	JAX_TRACEBACK_IN_LOCATIONS_LIMIT=0 $(BIN)/python -m pytest $(PARALLEL)
PROGRAMS := --dist worksteal tests/tracing tests/bounds
LAWS := tests/random tests/distributions tests/exact tests/estimate tests/mcmc tests/particles

.PHONY: demo test test-medium test-slow test-programs manual lint bench docs gpu-check gpu

demo: $(VENV)/.plot
	$(BIN)/python examples/quickstart.py

test: $(VENV)/.test
	$(PYTEST) -m "not (medium or slow or manual)" $(ARGS)

test-medium: $(VENV)/.test
	$(PYTEST) -m "medium and not slow" $(ARGS)

test-slow: $(VENV)/.test
	$(PYTEST) -m slow $(ARGS)

# What reads programs must also understand the forms that the next JAX will give them.
test-programs: $(VENV)/.test
	JAX_CUSTOM_JVP3=1 JAX_REMAT3=1 $(PYTEST) $(PROGRAMS) $(ARGS)

manual: $(VENV)/.test
	$(PYTEST) --dist worksteal -m manual jaxsim tests $(ARGS)

# The compiler goes in an environment of its own, since JAX would look for a GPU at every start.
gpu-check: $(VENV)/.test
	$(MAKE) --no-print-directory VENV=$(VENV)-gpu $(VENV)-gpu/.matched
	$(VENV)-gpu/bin/python -m benchmarks.gpu $(ARGS)
	$(PYTEST) --as-gpu -k "$(LAW_TESTS)" tests/test_platforms.py $(LAWS)

# On a machine that has an NVIDIA GPU. The benchmark runs whatever the tests find.
gpu: $(VENV)/.test $(VENV)/.bench $(VENV)/.gpu
	$(BIN)/python -c "import jax; print(jax.devices('gpu'))"
	$(BIN)/python -m pytest $(LAWS) -m "not (slow or manual or cpu_only)" -k "not (mesh or device or shard)"; status=$$?; \
		$(BIN)/python -m benchmarks float32 && exit $$status

lint: $(VENV)/.lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning docs site
	@echo "Open site/index.html"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# The plugin works only with the JAX of its own version, and a new JAX may be out before it.
$(VENV)/.matched: $(VENV)/.test $(VENV)/.gpu-compiler
	version=$$($(BIN)/python -c "from importlib import metadata; print(metadata.version('jax-cuda12-plugin'))") && \
		$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile jax==$$version jaxlib==$$version
	@touch $@

# A stamp for each extra of pyproject.toml.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile -e ".[$*]"
	@touch $@
