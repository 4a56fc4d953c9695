PYTHON ?= python3
PROFILE ?= quick
PARAMS ?=
FROM ?= wheel
INSTALL_OPTIONS ?=
BIN := .venv/bin
READY := .venv/.installed
BUILD = $(BIN)/python -m compendium build $(1) --profile "$(PROFILE)" --parameters $(PARAMS)
PYTEST = $(BIN)/python -m pytest -q --numprocesses logical --maxprocesses 4
# The instruction sets beyond its baseline that NumPy finds on this processor.
WIDER_SETS = import numpy; print(*numpy.show_config("dicts")["SIMD Extensions"].get("found", []))

.PHONY: all paper published test test-all test-processors test-atoms lint install-check setup lab bench enumeration seeds refresh help

all: $(READY) ## Run every notebook that changed, and render reports/quick/index.html
	@$(call BUILD)

paper: override PROFILE = paper
paper: $(READY) ## The same at the thesis's sizes, into reports/paper/ and figures/paper/
	@$(call BUILD)

published: $(READY) ## Render the committed full-size results to reports/published/index.html, running nothing
	@$(BIN)/python -m compendium published

chapter-%: $(READY) ## One chapter, as in: make chapter-4 PROFILE=paper PARAMS="seed=1"
	@$(call BUILD,$*)

notebook-%: $(READY) ## One notebook, as in: make notebook-your_chance_problem PARAMS="epsilon=0.01"
	@$(call BUILD,$*)

# The tests keep every core busy, and the threads of OpenBLAS would spin against them.
test test-atoms: export OPENBLAS_NUM_THREADS ?= 1
test: $(READY) ## Run pytest, then check every number in the notebooks with nbval
	THESIS_LIB_PROGRESS=0 $(BIN)/python -m compendium.kernels
	$(PYTEST) --dist loadfile --no-loadscope-reorder
	$(BIN)/python -m compendium check

test-all: ## The same with every case of the tests, of which make test takes a sample
	THESIS_LIB_EVERY_CASE=1 $(MAKE) test

enumeration: $(READY) ## Check the bounds of random chance models against all their removals; MODELS=2000 of them
	$(BIN)/python -m tests.chance.best.random_models $(or $(MODELS),2000)

test-processors: $(READY) ## Run make test three times, with NumPy, OpenBLAS and numba each as on an older processor
	NPY_DISABLE_CPU_FEATURES="$$($(BIN)/python -c '$(WIDER_SETS)')" $(MAKE) test
	OPENBLAS_CORETYPE=Nehalem $(MAKE) test
	NUMBA_CPU_NAME=generic $(MAKE) test

test-atoms: $(READY) ## Test every case of every cvxpy atom, of which make test takes a sample
	THESIS_LIB_EVERY_CASE=1 $(PYTEST) tests/model/test_every_atom.py

lint: $(READY) ## Run ruff on all code and mypy on the source
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install-check: ## Run the examples of the README and the docs from a clean install; FROM=wheel or git
	$(if $(wildcard $(READY)),$(BIN)/python,$(PYTHON)) -m compendium.install $(FROM)

setup: $(READY) ## Create .venv with the pinned packages; every other target does this by itself

lab: $(READY) ## Open the notebooks in JupyterLab
	$(BIN)/jupyter lab notebooks

bench: $(READY) ## Measure the speed targets, into reports/benchmarks/; ONLY=chance picks one topic
	$(BIN)/python -m pip install -q -c constraints.txt -e ".[bench]"
	set -e; for file in benchmarks/bench_$(ONLY)*.py; do $(BIN)/python -m benchmarks.$$(basename $$file .py); done

seeds: $(READY) ## Run the claims under five other seeds, and count their verdicts into figures/seeds/
	@$(BIN)/python -m compendium seeds --profile "$(PROFILE)"

refresh: $(READY) ## Execute the notebooks in place, before a commit that changes their outputs; ONLY=04 picks some
	@$(BIN)/python -m compendium refresh $(ONLY)

help: ## Show this list
	@awk -F ':.*## ' '/^[a-z%-]+:.*## / { printf "  %-16s %s\n", $$1, $$2 }' Makefile

$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q $(INSTALL_OPTIONS) -c constraints.txt -e ".[notebooks,dev]"
	@touch $@
