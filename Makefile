# Each target builds .venv first if it has to. PYTHON=/path/to/python picks the interpreter.
BIN := .venv/bin
CONDA := $(firstword $(shell for name in micromamba mamba conda; do command -v $$name || true; done))
# The S3 server comes from conda-forge. Without it, the tests that need one are skipped with a note.
S3 := $(if $(CONDA),.venv/seaweedfs/bin/weed)

.PHONY: train test test-long test-examples test-sites test-install lint docs

train: .venv/.train
	$(BIN)/python workflows/train_campaign.py workflows/paper.toml --out runs/paper --workers 2
	$(BIN)/osmoscale solve runs/paper/rom.npz alpha=0.1 beta=0.1 delta_1=1 delta_2=1

# More threads for BLAS would only get in the way of the workers.
test: .venv/.dev $(S3)
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile -m "not install and not long" --ignore tests/examples --ignore tests/sites

test-long: .venv/.dev
	$(BIN)/pytest -n 2 -m long

test-examples: .venv/.dev
	$(BIN)/pytest -n 2 --dist loadfile tests/examples

test-sites: .venv/.dev $(S3)
	$(BIN)/pytest -n 2 --dist loadfile tests/sites

test-install: .venv/.dev $(S3)
	$(BIN)/pytest -m install

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --write-all --fresh-env --conf-dir docs/site docs build/docs
	@echo "Open build/docs/index.html"

.venv/seaweedfs/bin/weed: | .venv/.dev
	$(CONDA) create --quiet --yes --prefix $(CURDIR)/.venv/seaweedfs --override-channels --channel conda-forge seaweedfs=4.18

.venv/.%: pyproject.toml constraints.txt
	sh tools/make-venv.sh
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[$*]"
	touch $@
