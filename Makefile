# Each target builds the virtual environments that it needs, from the pinned versions.
PYTHON ?= python3
DEMO := .venv-demo
# pennylane-qiskit holds IBM's client at an old version, so the current one lives apart.
DEV := .venv
IBM := .venv-ibm
PINS := --constraint constraints.txt
IBM_PINS := --constraint constraints-ibm.txt

# One process a core, each with one thread: the tests' tensors are small.
PYTEST := -m pytest -q -n auto --maxprocesses 8 --dist worksteal

.PHONY: demo environments test latest lint docs reference tutorial benchmarks

demo: $(DEMO)/.installed
	$(DEMO)/bin/python examples/digits.py

environments: $(DEV)/.installed $(IBM)/.installed

# The whole suite, and then its Qiskit tests on IBM's current client.
test:
	$(MAKE) --jobs 2 --no-print-directory environments
	OMP_NUM_THREADS=1 $(DEV)/bin/python $(PYTEST)
	OMP_NUM_THREADS=1 $(IBM)/bin/python $(PYTEST) --current-client

# The same tests, on the newest versions that pyproject.toml allows.
latest:
	rm -rf .venv-latest .venv-latest-ibm
	$(MAKE) test DEV=.venv-latest IBM=.venv-latest-ibm PINS= IBM_PINS=

lint: $(DEV)/.installed
	$(DEV)/bin/ruff check .
	$(DEV)/bin/ruff format --check .
	$(DEV)/bin/mypy

docs: $(DEV)/.installed
	$(DEV)/bin/mkdocs build --strict

reference: $(DEV)/.installed
	$(DEV)/bin/python tools/reference.py

tutorial: $(IBM)/.installed
	$(IBM)/bin/python tools/notebook.py

benchmarks: $(IBM)/.installed
	$(IBM)/bin/python benchmarks/run.py

$(DEMO)/.installed: INSTALL := $(PINS) --editable ".[demo]"
$(DEV)/.installed: INSTALL := $(PINS) --editable ".[dev]"
$(IBM)/.installed: INSTALL := $(IBM_PINS) --editable ".[dev-ibm]"
# Most of what is installed is never imported, so compiling it would be time lost.
%/.installed: pyproject.toml constraints.txt constraints-ibm.txt
	$(PYTHON) -m venv $*
	$*/bin/python -m pip install --quiet --no-compile $(INSTALL)
	touch $@
