PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
# Tests often wait for daemons, so one worker more than there are cores keeps them busy.
WORKERS ?= $(shell expr $$(getconf _NPROCESSORS_ONLN) + 1)
# As a version, this asks for the newest release of Python 3. `NEWEST=3.13` names another.
NEWEST ?= 3
PYTEST = $(BIN)/pytest -n $(WORKERS) --dist worksteal
# Many images set this, and then each of the tests' hundreds of processes compiles the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-slow test-all test-lowest test-newest lint bench site keys

run: $(VENV)/installed
	$(BIN)/rqd run

test: $(VENV)/installed-dev
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/installed-dev
	$(PYTEST) -m slow $(ARGS)

test-all: test test-slow

# The quick tests in an environment of their own, with a Python from conda-forge.
test-lowest: build/python-3.11/bin/python build/lowest.txt
	$(MAKE) test PYTHON=$< VENV=build/venv-lowest CONSTRAINTS=build/lowest.txt

test-newest: build/python-$(NEWEST)/bin/python
	$(MAKE) test PYTHON=$< VENV=build/venv-$(NEWEST)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/installed-dev
	$(BIN)/python -m benchmarks $(ARGS)

# The manual as a site. Any warning fails the build, and so does a link or an anchor that leads nowhere.
site: $(VENV)/installed-docs
	rm -rf build/site build/doctrees
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/site --doctree-dir build/doctrees docs build/site
	@echo "Open build/site/index.html"

# The two files that are made from the experiment's models.
keys: $(VENV)/installed
	$(BIN)/rqd schema >docs/experiment.schema.json
	$(BIN)/python docs/site/key_tables.py >docs/keys.md

NEW_ENOUGH := import sys; sys.exit(sys.version_info < (3, 11))
INSTALL = $(BIN)/python -m pip install --quiet $(CONSTRAINTS:%=--constraint %) --editable

# An environment that is half made, or from too old a Python, is made again.
ifneq ($(shell $(BIN)/python -c 'import pip.__main__; $(NEW_ENOUGH)' 2>/dev/null && echo usable),usable)
.PHONY: $(VENV)/pyvenv.cfg
endif

$(VENV)/pyvenv.cfg:
	@$(PYTHON) -c '$(NEW_ENOUGH)' 2>/dev/null || \
		{ echo "$(PYTHON) is missing or older than 3.11. Name another, as in: make PYTHON=python3.12" >&2; exit 2; }
	@$(PYTHON) -m venv --clear $(VENV) || \
		{ echo "Cannot make $(VENV). On Debian or Ubuntu, run: sudo apt install python3-venv" >&2; exit 2; }

$(VENV)/installed: pyproject.toml $(VENV)/pyvenv.cfg
	$(INSTALL) .
	touch $@

$(VENV)/installed-dev: pyproject.toml $(VENV)/pyvenv.cfg
	$(INSTALL) '.[dev]'
	touch $@ $(VENV)/installed

$(VENV)/installed-docs: pyproject.toml $(VENV)/pyvenv.cfg
	$(INSTALL) '.[docs]'
	touch $@ $(VENV)/installed

build/python-%/bin/python:
	@command -v micromamba >/dev/null || { echo "This target needs micromamba. Install it first." >&2; exit 2; }
	micromamba create --yes --quiet --prefix "$(CURDIR)/build/python-$*" --override-channels --channel conda-forge python=$*

# Each "name>=version" of the dependencies and the extras, as name==version.
build/lowest.txt: pyproject.toml
	mkdir -p build
	sed -n '/^\[project\]/,/^\[project.scripts\]/p' $< | \
		sed -nE 's/.*"([A-Za-z0-9_.-]+)(\[[a-z,]+\])?>=([0-9.]+).*/\1==\3/p' >$@
