PYTHON ?= python3
VENV ?= .venv
WORKERS ?= 2
TESTS ?= not thorough and not slow

.PHONY: demo test lint docs benchmark

demo: $(VENV)/.core
	$(VENV)/bin/python examples/quickstart.py

test: $(VENV)/.test
	$(VENV)/bin/python -m pytest -q -n $(WORKERS) --dist worksteal -m "$(TESTS)"

lint: $(VENV)/.test
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

docs: $(VENV)/.docs
	$(VENV)/bin/python -m sphinx --quiet --fresh-env --fail-on-warning docs build/docs

benchmark: $(VENV)/.benchmarks
	$(VENV)/bin/python -m benchmarks --posteriordb "$(POSTERIORDB)" $(PAGES)

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.docs $(VENV)/.benchmarks: $(VENV)/.%: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet --editable ".[$*]"
	touch $@
