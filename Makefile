# Each target builds the virtual environment that it needs, from constraints.txt.
PYTHON ?= python3
DEMO := .venv-demo
DEV := .venv

.PHONY: demo test lint docs reference benchmarks

demo: $(DEMO)/.installed
	$(DEMO)/bin/python examples/digits.py

# One process a core, each with one thread: the tests' tensors are small.
test: $(DEV)/.installed
	OMP_NUM_THREADS=1 $(DEV)/bin/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal

lint: $(DEV)/.installed
	$(DEV)/bin/ruff check .
	$(DEV)/bin/ruff format --check .
	$(DEV)/bin/mypy

docs: $(DEV)/.installed
	$(DEV)/bin/mkdocs build --strict

reference: $(DEV)/.installed
	$(DEV)/bin/python tools/reference.py

benchmarks: $(DEV)/.installed
	$(DEV)/bin/python benchmarks/run.py

$(DEMO)/.installed: EXTRA := demo
$(DEV)/.installed: EXTRA := dev
%/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $*
	$*/bin/python -m pip install --quiet --constraint constraints.txt --editable ".[$(EXTRA)]"
	touch $@
