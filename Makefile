# Each target installs what it needs into one virtual environment.
# Set PYTHON if python3 is older than 3.11. EXTRA=dev installs once for lint, docs and test together.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
extra = $(VENV)/.$(or $(EXTRA),$(1))

.PHONY: demo test test-figures lint docs figures bench

demo: $(call extra,demo)
	@$(BIN)/jaxpmr demo

# By default xdist starts the files with the fewest tests last, and those take the longest.
test: $(call extra,test)
	$(BIN)/python -m pytest -n auto --maxprocesses 8 --dist loadfile --no-loadscope-reorder $(ARGS)

test-figures: $(call extra,test) $(call extra,studies)
	$(BIN)/python -m pytest -m figures tests/test_paper_figures.py $(ARGS)

lint: $(call extra,lint) $(call extra,test)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

docs: $(call extra,docs)
	$(BIN)/python -m sphinx -q -E -W --keep-going -c docs -d build/doctrees . build/site $(ARGS)
	@echo "Open build/site/index.html"

# The studies fill every core, and then OpenBLAS's own threads only wait for each other.
figures: $(call extra,studies)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m paper_figures $(ARGS)

bench: $(call extra,bench)
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxpmr needs Python 3.11 or later; try: make PYTHON=python3.11")'
	@$(PYTHON) -m venv $(VENV)

# A stamp for each extra that has been installed.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	@echo "Installing jaxpmr[$*] into $(VENV)..."
	@$(BIN)/python -m pip install -qq --disable-pip-version-check --editable ".[$*]"
	@touch $@
