PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python

.PHONY: demo test test-lowest lint wheel bench bench-device

demo: $(VENV)/.core
	$(BIN)/python train.py --config=demo

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist=loadfile $(ARGS)

# With each dependency at its lower bound.
test-lowest:
	UV_RESOLUTION=lowest-direct $(MAKE) test VENV=.venv-lowest

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel: $(VENV)/.dev
	scripts/try_wheel.sh $(BIN)

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

# make bench-device EXTRA=cuda, or EXTRA=tpu
bench-device: $(VENV)/.$(or $(EXTRA),core)
	$(BIN)/python -m benchmarks --parts device $(ARGS)

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check uv

# Each of these files marks that the package is installed with one extra.
$(VENV)/.%: pyproject.toml | $(BIN)/uv
	$(INSTALL) --editable ".$(if $(filter core,$*),,[$*])"
	touch $@
