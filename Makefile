PYTHON ?= python3
BIN := .venv/bin
BENCH := .venv-bench/bin
FUSED := $(wildcard $(addprefix tests/,filters smoothers networks adaptive))

# Modules are compiled when they are first imported, which is quicker than all of them on installing.
unexport PYTHONDONTWRITEBYTECODE
INSTALL := $(BIN)/pip install -q --no-compile -c constraints.txt

.PHONY: run test lint test-quick test-slow test-fused test-cuda test-systems gpu-check docs bench

run: .venv/.installed
	$(BIN)/torchmbf -m filter=ekf,rbpf,dbf,sdbf,adaptive_dbf

test: .venv/.installed-test
	$(MAKE) -j2 lint test-quick

lint: .venv/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/mkdocs build -q

test-quick: .venv/.installed-test
	$(BIN)/pytest -q -n 2 --dist worksteal

test-slow: .venv/.installed-test
	$(BIN)/pytest -q -n 2 --dist worksteal -m exhaustive

# ARGS='--kernels=FOLDER' keeps the kernels for the next run, and ARGS=--lf repeats what failed.
test-fused: .venv/.installed-test
	$(BIN)/pytest -q -n 2 --dist worksteal -m '' --fused $(FUSED) $(ARGS)

# All that can be shown of the CUDA kernels without a GPU.
test-cuda: .venv/.installed-test
	$(BIN)/pytest -q -n 2 -m 'not cuda' tests/cuda
	$(BIN)/python experiments/benchmark/cuda_kernels.py

# The kernels with other compilers, and for other systems. It needs clang; zig is in the test extra.
test-systems: .venv/.installed-test
	LINK_FOR_WINDOWS=1 $(BIN)/pytest -q -n 2 -m '' tests/kernels/test_systems.py tests/kernels/test_teams.py
	CC=clang $(BIN)/pytest -q -n 2 tests/kernels
	CC='$(abspath $(BIN))/python -m ziglang cc' $(BIN)/pytest -q -n 2 tests/kernels

gpu-check: .venv/.installed-test
	$(BIN)/python experiments/benchmark/gpu_check.py $(ARGS)

docs: .venv/.installed-test
	$(BIN)/mkdocs build

bench: .venv-bench/.installed
	$(BENCH)/python experiments/benchmark/run.py $(CONTESTS)

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) -e .
	touch $@

.venv/.installed-test: .venv/.installed
	$(INSTALL) -e '.[test,joblib,slurm,docs]'
	touch $@

# pydpf declares Python 3.12 but runs on 3.11, and particles declares NumPy 1 but runs on 2.
.venv-bench/.installed: constraints.txt experiments/benchmark/requirements.txt
	$(PYTHON) -m venv .venv-bench
	$(BENCH)/pip install -q -c constraints.txt torch -r experiments/benchmark/requirements.txt
	$(BENCH)/pip install -q --no-deps --ignore-requires-python pydpf==1.2.3 particles==0.4
	$(BENCH)/pip install -q --no-deps -e .
	touch $@
