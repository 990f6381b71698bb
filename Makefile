PYTHON ?= python3
BIN := .venv/bin
PACKAGES := api envs games observers planners scripts tracks
# A strict editable install links files one by one, so its stamp is named after the list of files.
FILES := $(shell find $(PACKAGES) -type f -not -path '*/__pycache__/*' | sort | cksum | cut -d' ' -f1)
LINKED := .venv/linked-$(FILES)
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --config-settings editable_mode=strict

.PHONY: demo test lint bench setup clean

demo: $(LINKED)
	$(BIN)/level2 demo

test: lint
	$(BIN)/pytest -q -n 2 --dist loadfile

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p level2

bench: $(LINKED)
	$(INSTALL) -e '.[bench]'
	$(BIN)/python benchmarks/solver_speed.py
	$(BIN)/python benchmarks/product_speed.py

setup: $(LINKED) .venv/dev

$(BIN)/pip:
	$(PYTHON) -m venv .venv

$(LINKED): pyproject.toml | $(BIN)/pip
	$(INSTALL) -e .
	rm -f .venv/linked-*
	touch $@

.venv/dev: pyproject.toml | $(LINKED)
	$(INSTALL) -e '.[dev]'
	touch $@

clean:
	rm -rf .venv build dist out *.egg-info
