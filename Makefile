# Each target first installs what it needs into a virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SPHINX := TQDM_DISABLE=1 $(BIN)/sphinx-build -q -W --keep-going -d build/doctrees

export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
export MPLBACKEND := Agg
# pip compiles nothing here, so without a cache each process recompiles SciPy.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow lint docs

demo: $(VENV)/.has-package
	$(BIN)/python docs/demo.py build/demo.png

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n 2

test-slow: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n 2 -m slow

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.has-docs
	$(SPHINX) -E -b html docs build/html
	$(SPHINX) -b doctest docs build/doctest
	cd build/doctest && "$(abspath $(BIN))/python" -m doctest \
		-o ELLIPSIS -o NORMALIZE_WHITESPACE ../../README.rst
	@echo "The examples pass. The manual is build/html/index.html."

$(VENV)/.has-package: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --disable-pip-version-check --no-compile -q -e .
	touch $@

$(VENV)/.has-%: $(VENV)/.has-package
	$(BIN)/pip install --disable-pip-version-check --no-compile -q -e ".[$*]"
	touch $@
