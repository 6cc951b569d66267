PYTHON ?= python3
BIN = .venv/bin
# The markers that make slow and make triton select. CI leaves out the exhaustive sweeps.
ONLY ?= exhaustive or not exhaustive
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: demo test slow lint benchmark programs triton gpu versions wheels targets windows sanitize clean

demo: .venv/.examples
	$(BIN)/python examples/learn_hinge.py

test: .venv/.test
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "not slow"

slow: .venv/.test
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "slow and ($(ONLY))"

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror torchrga/kernel/src/* tests/cuda_simulator/*.c* building/*.h

benchmark: .venv/.benchmark
	for name in defaults hinges pixels speed modes memory motors points bodies deformations accuracy heads fits promise corrupted joints; do \
	  $(BIN)/python benchmarks/$$name.py || exit; done

# Traces the formulas anew. The next command then compiles the kernel.
programs: | .venv/.package
	$(BIN)/python -m torchrga.kernel.generate.trace

# The compiled CUDA route without a GPU, on the simulator in tests/cuda_simulator.
triton: .venv/.triton
	PYTHONPATH=tests PYTEST_PLUGINS=cuda_simulator.plugin $(BIN)/python -m pytest -n 2 --dist worksteal -m "$(ONLY)" tests/cuda

# Installs nothing, so that it checks the torch and the Triton that the user trains with.
gpu:
	$(PYTHON) benchmarks/gpu.py

# The routes and modes on the oldest and the newest supported torch, with the kernel of .venv.
VERSIONS ?= 2.9.1 2.16.0
versions: $(VERSIONS:%=build/torch-%/.installed) .venv/.package
	for version in $(VERSIONS); do \
	  PYTHONPATH="$(CURDIR)" build/torch-$$version/bin/python -m pytest -n 2 --dist worksteal \
	    $(patsubst %,tests/pytorch/test_%.py,everywhere nestings operators torch_internals) \
	    -k "not onnx and (not everything or compile_fullgraph)" || exit; done

build/torch-%/.installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet torch==$* numpy hypothesis pytest pytest-xdist setuptools
	touch $@

wheels: .venv/.wheels
	$(BIN)/python building/wheels.py

# Only checks that the C++ compiles for each wheel's target.
targets: .venv/.wheels
	$(BIN)/python building/wheels.py --check

windows: .venv/.wheels
	building/windows.sh

# The kernel's tests on a copy of the package, built with AddressSanitizer and UBSan (gcc, Linux).
SANITIZERS = -fsanitize=address,undefined -fno-sanitize-recover=all
sanitize: .venv/.test
	rm -rf build/sanitized && mkdir -p build/sanitized
	cp -r torchrga building setup.py build/sanitized && rm -f build/sanitized/torchrga/kernel/*.so
	cd build/sanitized && CFLAGS="$(SANITIZERS)" CXXFLAGS="$(SANITIZERS)" LDFLAGS="$(SANITIZERS)" \
	  ../../$(BIN)/python setup.py --quiet build_ext --inplace
	cd build/sanitized && ASAN_OPTIONS=detect_leaks=0 \
	  LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
	  sh -c 'nm -D torchrga/kernel/_fused*.so | grep -q __asan_init && ../../$(BIN)/python -m pytest -s ../../tests/kernel'

clean:
	rm -rf .venv build dist *.egg-info torchrga/kernel/*.so

.venv/.package: constraints.txt pyproject.toml building/compiler.py $(wildcard torchrga/kernel/src/* torchrga/kernel/generate/*.*)
	$(PYTHON) -m venv .venv
	$(INSTALL) -e .
	touch $@

# An extra's packages are read from the installed metadata, so the kernel is not compiled again.
.venv/.%: .venv/.package
	$(INSTALL) "torchrga[$*]"
	touch $@
