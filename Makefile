PYTHON ?= python3
VENV ?= .venv
OLDEST_VENV ?= .venv-oldest
BIN := $(VENV)/bin
PYTEST := -m pytest -n auto --maxprocesses 4 --dist worksteal $(TESTS)

.PHONY: benchmark test pytest test-oldest lint docs notebooks peers

benchmark: $(VENV)/.installed
	$(BIN)/python -m benchmarks

# Each worker has a core, so further threads in BLAS would only fight over them.
pytest test-oldest: export OMP_NUM_THREADS = 1

test: lint pytest

pytest: $(VENV)/.installed-dev
	$(BIN)/python $(PYTEST)

# The same tests with the oldest version of each dependency that pyproject.toml allows.
test-oldest: $(OLDEST_VENV)/.installed-oldest
	PATH="$(abspath $(OLDEST_VENV)/bin):$$PATH" python $(PYTEST)

# mypy cannot follow the nesting of the top folders, so it gets the tree as it is installed.
lint: $(VENV)/.installed-dev $(VENV)/stubs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typed && mkdir -p build/typed
	cp -R transcribe benchmarks build/typed && cp -R solvers problems analysis build/typed/transcribe
	cd build/typed && PYTHONPATH=$(abspath $(VENV))/stubs $(abspath $(BIN))/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache transcribe benchmarks

docs: $(VENV)/.installed-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/site
	@echo "The site is at build/site/index.html"

notebooks: $(VENV)/.installed-dev
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace notebooks/*.ipynb

peers:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet -r benchmarks/peers/requirements.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[dev]'
	touch $@ $(VENV)/.installed

$(OLDEST_VENV)/.installed-oldest: pyproject.toml
	$(PYTHON) -m venv --clear $(OLDEST_VENV)
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > $(OLDEST_VENV)/pins.txt
	$(OLDEST_VENV)/bin/python -m pip install --quiet -c $(OLDEST_VENV)/pins.txt -e '.[dev]'
	touch $@

# mypy reads the types of an older NumPy. With those of 2.6 it takes over ten times as long.
$(VENV)/stubs: | $(VENV)/.installed-dev
	$(BIN)/python -m pip install --quiet --no-deps --target $@ 'numpy<2.6'

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[docs]'
	touch $@ $(VENV)/.installed
