PYTHON ?= python3
BIN := .venv/bin
PACKAGES := envs games observers planners scripts tracks
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check
PYTEST := pytest -q -n 2 --dist loadgroup
INSTALLED := .venv/installed
# mypy cannot follow an editable install that gathers several folders into one package, so it reads these links.
TYPED := build/typed/level2

.PHONY: demo test test-oldest test-newest lint docs bench network setup clean

demo: $(INSTALLED)
	$(BIN)/level2 demo

test: lint
	$(BIN)/$(PYTEST)

# The tests again, with the oldest or the newest versions that pyproject.toml allows on this Python.
test-oldest: RESOLUTION := lowest-direct
test-newest: RESOLUTION := highest
test-oldest test-newest: | $(BIN)/pip
	$(INSTALL) uv
	$(BIN)/uv venv --quiet --clear --python $(PYTHON) build/$@
	$(BIN)/uv pip install --quiet --python build/$@ --resolution $(RESOLUTION) -e '.[dev]'
	build/$@/bin/$(PYTEST)

lint: setup $(TYPED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p level2 --num-workers 2

docs: $(INSTALLED)
	$(INSTALL) -e '.[docs]'
	$(BIN)/sphinx-build -q -W docs build/site
	@echo "Wrote build/site/index.html"

network: $(INSTALLED)
	$(BIN)/level2 train --episodes 60000 --updates 12000 --seed 0 --out observers/driving/paper_road.safetensors

bench: $(INSTALLED)
	$(INSTALL) -e '.[bench]'
	$(BIN)/python benchmarks/solver_speed.py
	$(BIN)/python benchmarks/shortcuts.py
	$(BIN)/python benchmarks/product_speed.py

setup: $(INSTALLED) .venv/dev

$(TYPED):
	mkdir -p $@
	ln -s $(addprefix ../../../,$(wildcard api/*.*) $(PACKAGES)) $@

$(BIN)/pip:
	$(PYTHON) -m venv .venv

$(INSTALLED): pyproject.toml | $(BIN)/pip
	$(INSTALL) -e .
	touch $@

.venv/dev: pyproject.toml | $(INSTALLED)
	$(INSTALL) -e '.[dev]'
	touch $@

clean:
	rm -rf .venv build dist out *.egg-info
