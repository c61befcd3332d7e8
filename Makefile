PYTHON ?= python3
BIN := .venv/bin
PIP_INSTALL := -m pip install --disable-pip-version-check
LOWEST ?= .venv-lowest
SITE ?= site
EXAMPLES ?= .venv-examples

# On Linux, PyPI's torch brings gigabytes of CUDA libraries, which the agents do not use. For its
# makers' CPU build: make demo TORCH_INDEX=https://download.pytorch.org/whl/cpu
TORCH_INDEX ?=
# This puts torch alone into the given environment. All else still comes from the usual index.
install_torch = $(if $(TORCH_INDEX),$(1)/bin/python $(PIP_INSTALL) --no-compile --no-deps \
	--index-url $(TORCH_INDEX) -c constraints.txt torch)

# pip would compile every file of every package, which is half the time of an install. Instead
# Python compiles those that are imported, and must be allowed to keep the result.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test test-quick checks pytest test-lowest test-examples

# More flags go in ARGS, as in: make demo ARGS="--seed 1"
demo: .venv/has-train
	$(BIN)/aoi-gym train --packets 2 --gamma 0.4 --mu 0.4 $(ARGS)

# The manual as a site. Any warning is an error. tests/test_site.py runs this, and so make test does.
docs: .venv/has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir $(SITE)/.doctrees \
		docs $(SITE)
	@echo "The manual is $(SITE)/index.html"

# The checks run beside the tests.
test: .venv/has-dev
	$(MAKE) --jobs 2 --no-print-directory checks pytest

# For the edit loop.
test-quick: .venv/has-dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow" $(ARGS)

checks: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

# A file's tests share compiled kernels and solved models, so each file goes to one process.
pytest: .venv/has-dev
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder $(ARGS)

# The tests again, with each dependency but PyTorch at the lowest version that we declare.
test-lowest: $(LOWEST)/has-dev
	NUMBA_CACHE_DIR=$(abspath $(LOWEST))/numba $(LOWEST)/bin/pytest -n 2 --dist worksteal $(ARGS)

$(LOWEST)/has-dev: pyproject.toml constraints.txt .ci/lowest.py
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python .ci/lowest.py > $(LOWEST)/lowest.txt
	$(call install_torch,$(LOWEST))
	$(LOWEST)/bin/python $(PIP_INSTALL) -c $(LOWEST)/lowest.txt -e ".[dev]"
	touch $@

# The scripts in agents/ that need other libraries, and our envs in those libraries.
test-examples: $(EXAMPLES)/has-examples
	$(EXAMPLES)/bin/pytest -rP tests/examples $(ARGS)

$(EXAMPLES)/has-examples: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(EXAMPLES)
	$(call install_torch,$(EXAMPLES))
	$(EXAMPLES)/bin/python $(PIP_INSTALL) -c constraints.txt -e ".[examples]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml constraints.txt | $(BIN)/python
	$(if $(filter train dev,$*),$(call install_torch,.venv))
	$(BIN)/python $(PIP_INSTALL) --no-compile -c constraints.txt -e ".[$*]"
	touch $@
