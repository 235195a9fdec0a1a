# Every target sets up .venv first. It needs Python 3.11 or later with its venv module, and nothing else.
PYTHON ?= $(shell command -v python3.11 || echo python3)
BIN := .venv/bin
READY := .venv/.ready
# In the order that tests/conftest.py gives the files.
BY_FILE := --dist loadfile --no-loadscope-reorder

# Where .ci/run puts the programs that some tests need and Debian lacks.
export PATH := $(PATH):/opt/smm-test-tools/bin:/opt/smm-test-julia/bin

# Without cached bytecode, each of Ray's processes would compile its imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-rest lint install pins

run: $(READY)
	$(BIN)/smm run employment

test: $(READY)
	$(BIN)/pytest -n 2 $(BY_FILE) -m "not slow and not system"

# Whole papers, and the tests that need root, Slurm, Kubernetes, Chromium, LaTeX or another language.
# Many wait for a cluster much of the time, so three workers share two cores.
test-rest: $(READY)
	$(BIN)/pytest -n 3 $(BY_FILE) -m "slow or system"

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: $(READY)

$(READY): pyproject.toml requirements.txt tests/launch/requirements.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	test -x $(BIN)/uv || $(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --compile-bytecode -r requirements.txt \
		-r tests/launch/requirements.txt -e .
	touch $@

# These pins name no package index, which uv.lock would.
pins:
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate --extra dev \
		pyproject.toml -o requirements.txt
