# Needs only Python 3.11 or later, with pip, and make. Everything is installed in .venv.
PYTHON ?= python3
BIN := .venv/bin
# The tests start heatlab many times, so its modules should be compiled once.
PYTEST := env -u PYTHONDONTWRITEBYTECODE $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo install test test-all lint clean

demo: install
	$(BIN)/heatlab run

install: .venv/installed

# CI also runs the tests that need real servers or a browser.
test: .venv/installed-dev
	$(PYTEST) $(if $(CI),,-m "not servers")

test-all: .venv/installed-dev
	$(PYTEST)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

clean:
	find twin controllers simulators scenarios heatlab -name __pycache__ -prune -exec rm -r {} +

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: setup.cfg | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/installed-dev: setup.cfg | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@
