PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-spark test-kafka lint bench java maven

demo: .venv/.core
	$(BIN)/dpstream demo

test: .venv/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile

test-spark: .venv/.spark java
	$(BIN)/pytest -q tests/spark

test-kafka: .venv/.spark maven
	$(BIN)/pytest -q tests/kafka

lint: .venv/.spark
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

bench: .venv/.spark
	rm -rf .benchmarks/results
	$(BIN)/pytest -q benches

java:
	@java -version 2>/dev/null || (apt-get update && apt-get install -y openjdk-17-jre-headless) \
		|| (echo "Spark and Kafka need Java 17 or later. Install it, then run this again." >&2; exit 1)

maven: java
	@command -v mvn >/dev/null || (apt-get update && apt-get install -y maven) \
		|| (echo "Kafka is fetched with Maven. Install it, then run this again." >&2; exit 1)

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
