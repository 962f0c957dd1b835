# Every target sets up what it needs in .venv. Requires Python 3.11 or later and a C++17 compiler.
PYTHON ?= python3
VENV ?= .venv
ROUTES ?= wheel
BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)
# Ninja cannot join this make's job server, and complains if it hears of it.
unexport MAKEFLAGS
# The package, the C++ tests and the wheel compile the same kernels. ccache does that once, given
# build folders that lie alike.
ifneq ($(shell command -v ccache),)
export CMAKE_CXX_COMPILER_LAUNCHER := ccache
export CCACHE_BASEDIR := $(CURDIR)
endif

SOURCES := pyproject.toml CMakeLists.txt $(shell find cpp python -type f ! -name '*.pyc')
CPP := $(shell find cpp examples benchmarks -name '*.cpp' -o -name '*.hpp')
# The tests run side by side, so each keeps its linear algebra to one thread.
PYTEST := OPENBLAS_NUM_THREADS=1 OMP_WAIT_POLICY=passive $(BIN)/pytest -n auto --dist worksteal

.PHONY: demo test validate reproduce lint format cpp-test sanitize portability wheel install-check \
  bench docs tools

demo: $(VENV)/.package
	$(BIN)/leastbias correct examples/observations/energy_0.csv --vortices 4x1,4x-1 --seed 1 --out out/demo --overwrite

test: $(VENV)/.extra-test
	$(PYTEST)

validate: $(VENV)/.extra-test
	$(BIN)/pytest -m validation -rP

reproduce: $(VENV)/.package
	$(BIN)/leastbias reproduce --scale quick --check --out out/reproduce

docs: $(VENV)/.extra-docs
	$(BIN)/python docs/site/assemble.py build/docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/site --doctree-dir build/docs/.doctrees \
	  build/docs out/docs
	@echo "The manual is out/docs/index.html"

lint: $(VENV)/.extra-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/clang-format --dry-run --Werror $(CPP)
	printf '%s\n' $(filter %.cpp,$(CPP)) | xargs -P 2 -I {} $(BIN)/clang-tidy --quiet {} -- \
	  -std=c++17 -Icpp/include -Icpp/src -DLEASTBIAS_ISA_NAME='"baseline"' -DLEASTBIAS_ISA_KERNELS=baseline_kernels \
	  $$($(BIN)/python -m pybind11 --includes | sed 's/-I/-isystem /g')

format: $(VENV)/.extra-lint
	$(BIN)/ruff format
	$(BIN)/clang-format -i $(CPP)

cpp-test: $(VENV)/.extra-lint
	cmake -S . -B build/cpp -G Ninja
	cmake --build build/cpp
	ctest --test-dir build/cpp --output-on-failure

sanitize: $(VENV)/.extra-lint
	cmake -S . -B build/sanitize -G Ninja -DLEASTBIAS_SANITIZE=ON -DCMAKE_BUILD_TYPE=None -DCMAKE_CXX_FLAGS=-Og
	cmake --build build/sanitize --target library_tests elementary_tests
	ctest --test-dir build/sanitize --output-on-failure

portability: $(VENV)/.extra-lint
	bash .ci/portability

# The wheel is built from the sdist, so one compilation checks the contents of both.
wheel: $(VENV)/.extra-wheel
	rm -rf build/wheel dist/leastbias-*.whl
	$(BIN)/python -m build --sdist --outdir build/wheel .
	mkdir build/wheel/source && tar -xf build/wheel/*.tar.gz -C build/wheel/source --strip-components 1
	CCACHE_BASEDIR=$(CURDIR)/build/wheel/source $(BIN)/python -m build --wheel \
	  -Cbuild-dir=build/python --outdir build/wheel build/wheel/source
	$(BIN)/auditwheel repair --wheel-dir dist build/wheel/*.whl

install-check: cpp-test $(filter wheel,$(ROUTES))
	bash .ci/install-check $(ROUTES)

bench: $(VENV)/.extra-bench
	$(BIN)/python benchmarks/report.py --out out/bench
	$(BIN)/python benchmarks/readers.py
	$(BIN)/python benchmarks/adaptive_paths.py
	for part in steps correct growth; do $(BIN)/python benchmarks/compiled_models.py $$part || exit; done
	$(BIN)/python benchmarks/ensemble_kalman.py
	$(BIN)/python benchmarks/long_runs.py

tools: $(VENV)/.extra-lint $(VENV)/.extra-wheel $(VENV)/.extra-docs

# mypy reads the types of Dask and nbformat, which come with the tests.
$(VENV)/.extra-lint: $(VENV)/.extra-test

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: $(SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --config-settings=build-dir=build/python .
	@touch $@

# An extra's packages alone, read from pyproject.toml: `pip install .[extra]` would compile again.
.PRECIOUS: $(VENV)/.extra-%
$(VENV)/.extra-%: $(VENV)/.package
	$(BIN)/python -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['optional-dependencies']['$*'], sep='\n')" > $@.txt
	$(BIN)/python -m pip install --quiet -r $@.txt
	@mv $@.txt $@
