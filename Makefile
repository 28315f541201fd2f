PYTHON ?= python3
BIN := .venv/bin
BUILD := pyproject.toml hatch_build.py sketches/_core/entry/source.py sketches/_core/entry/words.pxd

.PHONY: demo demo-live test test-spark test-spark-old test-kafka lint bench bench-peers java maven

demo: .venv/.core
	$(BIN)/dpstream demo

demo-live: .venv/.kafka maven
	$(BIN)/python -m examples.live.demo

test: .venv/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile

test-spark: .venv/.spark java
	$(BIN)/pytest -q tests/spark

test-spark-old: java
	for version in 4.0 4.1; do \
		$(PYTHON) -m venv .venv/spark-$$version \
		&& .venv/spark-$$version/bin/pip install --quiet '.[dev,spark]' "pyspark==$$version.*" \
		&& .venv/spark-$$version/bin/pytest -q tests/spark -m smoke || exit 1; \
	done

test-kafka: .venv/.spark maven
	$(BIN)/pytest -q tests/kafka

lint: .venv/.spark
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

bench: .venv/.spark maven
	rm -rf .benchmarks/results
	$(BIN)/pytest -q benches

bench-peers: .venv/.dev java
	$(PYTHON) -m venv .benchmarks/peers-venv
	.benchmarks/peers-venv/bin/pip install --quiet -r benches/table_peers/requirements.txt
	$(BIN)/python -m benches.table_peers .benchmarks/peers-venv/bin/python $(ONLY)

java:
	@java -version 2>/dev/null || (apt-get update && apt-get install -y openjdk-17-jre-headless) \
		|| (echo "Spark and Kafka need Java 17 or later. Install it, then run this again." >&2; exit 1)

maven: java
	@command -v mvn >/dev/null || (apt-get update && apt-get install -y maven) \
		|| (echo "Kafka is fetched with Maven. Install it, then run this again." >&2; exit 1)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: $(BUILD) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.kafka: $(BUILD) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[kafka]'
	touch $@

.venv/.dev: $(BUILD) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

.venv/.spark: $(BUILD) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev,spark]'
	touch $@ .venv/.dev
