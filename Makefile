PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
# The tests run in two processes, which would fight over threads.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

.PHONY: demo test test-long lint doc benchmark-env clean

demo: $(VENV)/.plot
	$(BIN)/python examples/demo.py

test: $(VENV)/.dev
	$(ONE_THREAD) $(BIN)/python -m pytest -q -n 2 --dist worksteal --cov --cov-fail-under=95

# Ten thousand drawn cases, and more.
test-long: $(VENV)/.dev
	$(ONE_THREAD) $(BIN)/python -m pytest -q -n 2 --dist worksteal \
		tests/test_properties.py --hypothesis-profile=long --hypothesis-show-statistics

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

doc: $(VENV)/.dev
	$(BIN)/python -m sphinx -W --keep-going -q -b html doc doc/_build/html

benchmark-env: $(VENV)/.benchmark

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# The stamp's name is the extra to install.
$(VENV)/.plot $(VENV)/.dev $(VENV)/.benchmark: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable ".[$(subst .,,$(@F))]"
	touch $@

clean:
	rm -rf build dist doc/_build doc/auto_examples doc/generated demo.png
