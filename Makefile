# Each target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tests of one file share compiled code, so a file stays with one worker.
PARALLEL := --numprocesses auto --maxprocesses 4 --dist loadfile
PROGRAMS := --dist worksteal tests/tracing tests/bounds

.PHONY: demo test test-slow test-programs manual lint bench docs

demo: $(VENV)/.plot
	$(BIN)/python examples/quickstart.py

test: $(VENV)/.test
	$(BIN)/python -m pytest $(PARALLEL) $(ARGS)

test-slow: $(VENV)/.test
	$(BIN)/python -m pytest $(PARALLEL) -m slow $(ARGS)

# What reads programs must also understand the forms that the next JAX will give them.
test-programs: $(VENV)/.test
	$(BIN)/python -m pytest $(PARALLEL) $(PROGRAMS) $(ARGS)
	JAX_CUSTOM_JVP3=1 JAX_REMAT3=1 $(BIN)/python -m pytest $(PARALLEL) $(PROGRAMS) $(ARGS)

manual: $(VENV)/.test
	$(BIN)/python -m pytest $(PARALLEL) --dist worksteal -m manual jaxsim tests $(ARGS)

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

# A stamp for each extra of pyproject.toml.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile -e ".[$*]"
	@touch $@
