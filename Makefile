PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLD_RUNTIME := $(VENV)-onnxruntime/bin/python
PYTEST := $(BIN)/pytest -n 2 --dist=worksteal
INSTALL := $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python

.PHONY: demo test test-all test-lowest test-kernels lint wheel bench bench-device accept-device preflight

demo: $(VENV)/.core
	$(BIN)/python train.py --config=demo

test: $(VENV)/.dev
	$(PYTEST) -m "not slow" $(ARGS)

test-all: $(VENV)/.dev $(OLD_RUNTIME)
	COCL_OLD_ONNXRUNTIME=$(abspath $(OLD_RUNTIME)) $(PYTEST) $(ARGS)

# With each dependency at its lower bound.
test-lowest:
	UV_RESOLUTION=lowest-direct $(MAKE) test-all VENV=.venv-lowest

# The sanitisers, then the kernels' values with the narrower vectors of other processors.
# Bfloat16 is emulated where it is missing.
test-kernels: $(VENV)/.dev
	scripts/sanitize.sh $(BIN)
	[ "$$(uname -m)" != x86_64 ] || for flag in -mno-avx512f -mno-avx; do \
	    CXX="$(CXX) $$flag -DEMULATE_BFLOAT16" $(PYTEST) tests/test_kernels.py \
	    -k "values or shipped or flaxs or predicts" || exit; done

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	tsc --allowJs --checkJs --strict --noEmit --target es2022 cocl_jax/*/*.js

wheel: $(VENV)/.dev
	scripts/try_wheel.sh $(BIN)

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

# make bench-device EXTRA=cuda, or EXTRA=tpu
bench-device: $(VENV)/.$(or $(EXTRA),core)
	$(BIN)/python -m benchmarks --parts device $(ARGS)

# make accept-device EXTRA=cuda ARGS=--config.data.dir=FOLDER
accept-device: $(VENV)/.$(or $(EXTRA),core)
	$(BIN)/python -m benchmarks.acceptance $(ARGS)

# make preflight ARGS="--config=imagenetlt --device=h100 --hosts=4 --devices=8"
# It needs no GPU. XLA's compiler for one takes 5 GB, and so gets an environment of its own.
preflight:
	@$(MAKE) --no-print-directory --silent $(VENV)-cuda/.cuda VENV=$(VENV)-cuda
	$(VENV)-cuda/bin/python -m benchmarks.preflight $(ARGS)

# An export must open in a runtime that is two years old.
$(OLD_RUNTIME): | $(BIN)/uv
	$(BIN)/uv venv --quiet --python $(BIN)/python $(VENV)-onnxruntime
	$(BIN)/uv pip install --quiet --python $@ onnxruntime==1.20.1 pillow

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check uv

# Each of these files marks that the package is installed with one extra.
$(VENV)/.%: pyproject.toml | $(BIN)/uv
	$(INSTALL) --editable ".$(if $(filter core,$*),,[$*])"
	touch $@
