PYTHON ?= python3
BIN = .venv/bin
PIP = $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test test-gpu lint docs benchmark

demo: .venv/has-pandas .venv/has-plot
	$(BIN)/python examples/plot_0_runaway.py

# Many tests wait for a solver or a cluster, so even two cores keep three processes busy.
test: .venv/has-test .venv/has-tasmanian
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --quiet --numprocesses 3 --dist worksteal

test-gpu: .venv/has-test
	TEST_DEVICE=cuda $(BIN)/python -m pytest --quiet tests/devices/test_paths.py
	$(BIN)/python -m benchmarks devices cuda

lint: .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning $(ARGS) docs docs/_build

# FOLDER holds the tables of runs, which benchmarks/README.md describes.
benchmark: .venv/has-benchmark
	$(BIN)/python -m benchmarks all $(FOLDER)

$(BIN)/python:
	$(PYTHON) -m venv .venv

# Built with a newer scikit-build, Tasmanian cannot be imported. Its wheel holds this
# environment's path, so it must not be cached. The build needs a C++ compiler.
.venv/has-tasmanian: | $(BIN)/python
	$(PIP) --upgrade scikit-build==0.18.1 setuptools wheel packaging numpy
	command -v cmake >/dev/null || $(PIP) cmake
	PATH="$(CURDIR)/$(BIN):$$PATH" $(PIP) --no-cache-dir --no-build-isolation Tasmanian==8.3
	$(BIN)/python -c "import Tasmanian"
	touch $@

.venv/has-%: setup.cfg constraints.txt | $(BIN)/python
	$(PIP) --editable ".[$*]"
	touch $@
