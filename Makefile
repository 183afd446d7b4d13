# Each target installs what it needs into .venv. PYTHON must be 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test versions lint docs bench sweep calibration planted several pooling cohort projection checks joint mixture pooled_exposures many_sites small_areas forecasting monitors paper-tables combinations

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

demo: .venv/data.installed
	mkdir -p build
	$(BIN)/python examples/plot_1_first_model.py build/overview.png

test: .venv/test.installed
	$(BIN)/python -m pytest -n auto --maxprocesses 4

versions:
	.ci/versions $(ARGS)

lint: .venv/lint.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/docs.installed
	$(BIN)/sphinx-build --fail-on-warning --keep-going docs build/docs

bench: .venv/data.installed
	$(BIN)/python benchmarks/speed.py $(ARGS)

sweep calibration planted several pooling cohort projection checks joint mixture pooled_exposures many_sites forecasting monitors: .venv/data.installed
	$(BIN)/python benchmarks/$@.py $(ARGS)

small_areas: .venv/data,maps.installed
	$(BIN)/python benchmarks/small_areas.py $(ARGS)

combinations: .venv/test.installed
	$(BIN)/python tests/combinations/run_combinations.py $(ARGS)

paper-tables: .venv/data.installed
	$(BIN)/python benchmarks/paper_tables.py $(ARGS)
