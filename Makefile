# Each goal makes the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
DEVICE ?= cpu
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q
GPU ?= cuda
GPU_BENCHMARKS ?= gpu_kernels short speed compiled batch memory
TORCH ?= 2.13.0
# The oldest supported Python: pyenv's, if there is one.
OLDEST_PYTHON ?= $(shell PYENV_VERSION=3.10 pyenv which python 2>/dev/null || echo python3.10)
# pip is told not to compile, so modules are compiled as they are imported, and must be kept.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: test-all test-slow test-sanitized demo test collect conformance test-versions gpu-check lint docs dist bench bench-all

demo: $(VENV)/.has-demo
	$(BIN)/python examples/quickstart.py

test: $(VENV)/.has-test
	$(PYTEST) -n 2 --dist worksteal
	$(PYTEST) -n 2 --dist worksteal --device sim

# What `test` skips to stay under ten minutes.
test-slow: $(VENV)/.has-test
	$(PYTEST) -n 2 --dist worksteal --only-slow
	$(PYTEST) -n 2 --dist worksteal --device sim --only-slow

# The kernels' tests with clang, under AddressSanitizer. Python itself is not built with it, so its
# library is preloaded. They include the GPU kernels' text on the host. Checks by calls compile
# three times as fast as inlined ones.
test-sanitized: $(VENV)/.has-test
	CC="env LD_PRELOAD= clang -O1 -fsanitize=address -fsanitize-address-outline-instrumentation" \
	ASAN_OPTIONS=detect_leaks=0:malloc_context_size=0 \
	LD_PRELOAD="$$(clang -print-file-name=libclang_rt.asan-$$(uname -m).so) libstdc++.so.6" \
	$(PYTEST) -n 2 --dist worksteal --slow tests/compiler tests/rk/solving/kernels -k "not nvrtc"

# Compiles what the tests import, which .ci/run does beside mypy to save time.
collect: $(VENV)/.has-test
	$(PYTEST) -q --collect-only

# Every awkward field on every path; `test` runs a seeded cover of these pairs.
conformance: $(VENV)/.has-test
	$(PYTEST) -n 2 --dist worksteal tests/conformance --all-pairs

# All pairs, and the slowest tests too.
test-all: $(VENV)/.has-test
	$(PYTEST) -n 2 --dist worksteal --all-pairs --slow
	$(PYTEST) -n 2 --dist worksteal --device sim --slow

# The oldest and the newest supported releases. Each takes some 5 GB.
test-versions:
	$(MAKE) test test-slow VENV=.venv-versions/oldest TORCH=2.5.1 PYTHON=$(OLDEST_PYTHON)
	$(MAKE) test test-slow VENV=.venv-versions/newest TORCH=2.14.1

# Goes on after a failure, so that the report is whole. For Apple's GPUs, pass GPU=mps.
gpu-check: $(VENV)/.has-test
	$(BIN)/python -c "import torch; torch.ones(1, device='$(GPU)')" 2>/dev/null || \
		{ echo "PyTorch in $(VENV) cannot use the device $(GPU)."; exit 1; }
	{ git log -1 --oneline; $(BIN)/python -m torch.utils.collect_env; \
	  $(PYTEST) --device $(GPU) --slow --tb=short -rf; \
	  for name in $(GPU_BENCHMARKS); do $(BIN)/python benchmarks/$$name.py --device $(GPU); done; \
	} 2>&1 | tee gpu-report.txt
	@echo "Please send us gpu-report.txt."

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build

dist: $(VENV)/.has-dist
	rm -rf dist
	$(BIN)/python -m build
	$(BIN)/twine check --strict dist/*

bench: $(VENV)/.has-bench
	$(BIN)/python benchmarks/short.py --device $(DEVICE)
	$(BIN)/python benchmarks/speed.py --device $(DEVICE)
	$(BIN)/python benchmarks/peers.py --device $(DEVICE)

bench-all: bench
	$(BIN)/python benchmarks/compiled.py --device $(DEVICE)
	$(BIN)/python benchmarks/kernels.py
	$(BIN)/python benchmarks/filter_kernels.py
	$(BIN)/python benchmarks/stiff_kernels.py
	$(BIN)/python benchmarks/gpu_kernels.py --device $(DEVICE)
	$(BIN)/python benchmarks/batch.py --device $(DEVICE)
	$(BIN)/python benchmarks/memory.py --device $(DEVICE)
	$(BIN)/python benchmarks/scaling.py --device $(DEVICE)
	$(BIN)/python benchmarks/continuation.py --device $(DEVICE)
	$(BIN)/python benchmarks/filtering.py --device $(DEVICE)
	$(BIN)/python benchmarks/jumps.py --device $(DEVICE)
	$(BIN)/python benchmarks/transfers.py
	$(BIN)/python benchmarks/fit.py
	$(BIN)/python benchmarks/fitting.py
	$(BIN)/python benchmarks/launcher.py
	$(BIN)/python benchmarks/accuracy.py
	$(BIN)/python benchmarks/stiff.py
	$(BIN)/python benchmarks/stiff_random.py
	$(BIN)/python benchmarks/stiff_random.py --compile
	$(BIN)/python benchmarks/filter_random.py
	$(BIN)/python benchmarks/calibration.py

# torch goes in first, so that nothing that depends on it picks another version.
$(VENV)/.has-torch:
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q --no-compile torch==$(TORCH)
	touch $@

.PRECIOUS: $(VENV)/.has-%
$(VENV)/.has-%: pyproject.toml $(VENV)/.has-torch
	$(BIN)/python -m pip install -q --no-compile torch==$(TORCH) -e ".[$*]"
	touch $@ $(if $(filter dev,$*),$(VENV)/.has-docs $(VENV)/.has-test)
