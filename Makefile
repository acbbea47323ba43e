PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: demo test lint docs bench

demo: $(INSTALLED)
	$(BIN)/nfma demo

test: $(INSTALLED)
	$(BIN)/pytest -q -n 2 --dist loadfile

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# From scratch, since Sphinx does not repeat the warnings of a page that it has kept.
docs: $(INSTALLED)
	$(BIN)/sphinx-build -q --fresh-env --fail-on-warning docs build/docs

bench: $(INSTALLED)
	$(BIN)/pip install -q -c constraints.txt -e ".[bench]"
	$(BIN)/python benchmarks/solvers.py

# torch goes first, so that nothing which depends on it chooses another build.
$(INSTALLED): pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install -q -c constraints.txt torch
	$(BIN)/pip install -q -c constraints.txt -e ".[dev,docs,vna,dask]"
	touch $@
