# Each target sets up what it needs in .venv, with the versions in constraints.txt.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
EXAMPLES := $(patsubst examples/%.py,run-%,$(wildcard examples/*.py))

.PHONY: demo test lint examples docs clean $(EXAMPLES)

demo: $(VENV)/.extra-plot
	$(BIN)/xspde demo

test: $(VENV)/.extra-test
	$(BIN)/python -m pytest $(PYTEST_ARGS)

lint: $(VENV)/.extra-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

examples: $(EXAMPLES)

$(EXAMPLES): run-%: $(VENV)/.extra-plot
	$(BIN)/python examples/$*.py

docs: $(VENV)/.extra-docs
	PATH="$(abspath $(BIN)):$$PATH" sphinx-build --quiet --fail-on-warning --builder html docs docs/_build/html
	@echo "Open docs/_build/html/index.html"

clean:
	rm -rf docs/_build build dist

$(VENV)/.created: constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 15) and "Python 3.15 or newer is needed: make PYTHON=python3.15")'
	$(PYTHON) -m venv $(VENV)
	touch $@

$(VENV)/.extra-%: $(VENV)/.created pyproject.toml
	$(INSTALL) --editable '.[$*]'
	touch $@
