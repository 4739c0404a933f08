PYTHON ?= python3
BIN := .venv/bin
DRAWS ?= 5000
SEED ?= 0

.PHONY: run test test-slow soak lint bench docs notebooks

run: .venv/.core
	$(BIN)/jaxcvx sweep

test: .venv/.with-test
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not slow"

test-slow: .venv/.with-test
	$(BIN)/pytest -q -n 2 --dist loadfile -m slow

soak: .venv/.with-test
	SOAK_DRAWS=$(DRAWS) SOAK_SEED=$(SEED) $(BIN)/pytest -q -n 2 tests/soak

lint: .venv/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The two variables hold NumPy to an old BLAS kernel on some machines, which would slow the peers.
bench: .venv/.with-bench
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks $(ARGS)

docs: .venv/.with-docs
	$(BIN)/pdoc --docformat google --no-show-source -o build/docs jaxcvx jaxcvx.sklearn jaxcvx.cvxpy

notebooks: .venv/.with-notebooks
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace notebooks/*.ipynb

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
