PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST ?= .venv-oldest
CONSTRAINTS ?= constraints.txt
PIP := $(BIN)/python -m pip install --quiet --constraint $(CONSTRAINTS)
# The tests run in two processes, which would fight over threads.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

.PHONY: demo test test-quick test-long test-oldest mutate lint doc benchmark clean

demo: $(VENV)/.demo
	$(BIN)/python examples/demo.py

# OPTIONS go to pytest. CI adds --cov, which slows every line of Python.
test: $(VENV)/.dev
	$(ONE_THREAD) $(BIN)/python -m pytest -q -n 2 --dist worksteal $(OPTIONS)

# About a minute: the main paths of each part, on NumPy alone.
QUICK := tensorly_mdtd tests/solver tests/decomposition/test_parafac.py \
	tests/decomposition/test_losses.py tests/data/test_interface.py \
	tests/dictionaries/test_analytic.py tests/imputation/test_tables.py \
	tests/storage/test_released.py tests/table/test_table.py tests/test_layers.py
test-quick: $(VENV)/.dev
	$(ONE_THREAD) $(BIN)/python -m pytest -q -n 2 --dist worksteal $(QUICK) \
		-k "not jax and not torch" $(OPTIONS)

# Over 20,000 drawn cases.
test-long: $(VENV)/.dev
	$(ONE_THREAD) $(BIN)/python -m pytest -q -n 2 --dist worksteal \
		tests/test_properties.py tests/test_ownership.py \
		--hypothesis-profile=long --hypothesis-show-statistics

# The tests that need no PyTorch or JAX, at the lower bounds in pyproject.toml.
test-oldest: $(OLDEST)/.test
	$(ONE_THREAD) $(OLDEST)/bin/python -m pytest -q

# Plants faults in a copy of MODULE, and lists those that TESTS do not catch.
mutate: $(VENV)/.mutate
	$(if $(and $(MODULE),$(TESTS)),,$(error Give MODULE=file.py and TESTS=folder))
	rm -rf build/mutants && mkdir -p build/mutants
	cp -r tensorly_mdtd tests pyproject.toml build/mutants
	cd build/mutants && export PATH="$(abspath $(BIN)):$$PATH" $(ONE_THREAD) && \
	printf '%s\n' '[cosmic-ray]' 'module-path = "$(MODULE)"' 'timeout = 300.0' \
		'test-command = "python -m pytest -qx $(TESTS)"' 'excluded-modules = []' \
		'distributor.name = "local"' > mutants.toml && \
	cosmic-ray baseline mutants.toml && cosmic-ray init mutants.toml results && \
	cosmic-ray exec mutants.toml results && \
	cr-report --surviving-only --show-diff results

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

doc: $(VENV)/.dev
	$(BIN)/python -m sphinx -W --keep-going -q -b html doc doc/_build/html

# Rewrites the tables of doc/benchmarks.rst, which says what DATA and ONLY are.
benchmark: $(VENV)/.benchmark
	$(BIN)/python benchmarks/run.py $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# The stamp's name is the extra to install.
$(VENV)/.demo $(VENV)/.dev $(VENV)/.benchmark $(VENV)/.mutate: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable ".[$(subst .,,$(@F))]"
	touch $@

$(OLDEST)/.test: pyproject.toml tests/oldest.py
	$(PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/python tests/oldest.py > $(OLDEST)/pins.txt
	$(OLDEST)/bin/python -m pip install --quiet --constraint $(OLDEST)/pins.txt \
		--editable ".[test]"
	touch $@

clean:
	rm -rf build dist doc/_build doc/auto_examples doc/generated demo.png
