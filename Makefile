PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-spark lint bench

demo: .venv/.core
	$(BIN)/dpstream demo

test: .venv/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile

test-spark: .venv/.spark
	@java -version 2>/dev/null || (apt-get update && apt-get install -y openjdk-17-jre-headless) \
		|| (echo "Spark needs Java 17 or later. Install it, then run this again." >&2; exit 1)
	$(BIN)/pytest -q tests/spark

lint: .venv/.spark
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

bench: .venv/.spark
	rm -rf .benchmarks/results
	$(BIN)/pytest -q benches

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

.venv/.spark: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev,spark]'
	touch $@ .venv/.dev
