# Every target sets up what it needs in .venv. Requires Python 3.11 or later and a C++17 compiler.
PYTHON ?= python3
VENV ?= .venv
ROUTES ?= wheel
SEEDS ?= 1
BIN := $(abspath $(VENV))/bin
OUTER_PATH := $(PATH)
export PATH := $(BIN):$(PATH)
# Ninja cannot join this make's job server, and complains if it hears of it.
unexport MAKEFLAGS
# pip is told to write no bytecode, most of which nobody runs. Python writes the rest on first use.
unexport PYTHONDONTWRITEBYTECODE
# The package, the C++ tests and the wheel compile the same kernels. ccache does that once, given
# build folders that lie alike.
ifneq ($(shell command -v ccache),)
export CMAKE_CXX_COMPILER_LAUNCHER := ccache
export CCACHE_BASEDIR := $(CURDIR)
endif

# With the folders, whose times show that a file has gone.
sources = $(shell find $(1) -name __pycache__ -prune -o ! -type l -print)
VERSION := $(shell sed -n 's/^__version__ = "\([^"]*\)".*/\1/p' python/leastbias/__init__.py)
CPP := $(shell find cpp examples benchmarks -name '*.cpp' -o -name '*.hpp')
# The tests run side by side, so each keeps its linear algebra to one thread.
PYTEST := OPENBLAS_NUM_THREADS=1 OMP_WAIT_POLICY=passive $(BIN)/pytest -n auto --dist worksteal

.PHONY: demo test examples validate reproduce lint format cpp-test sanitize portability wheel install-check \
  oldest newest bench closures docs tools

demo: $(VENV)/.package
	$(BIN)/leastbias correct examples/observations/energy_0.csv --vortices 4x1,4x-1 --seed 1 --out out/demo --overwrite

test: $(VENV)/.extra-test
	$(PYTEST)

examples: $(VENV)/.extra-test $(VENV)/.extra-simulators
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -m simulators tests/test_simulators.py

validate: $(VENV)/.extra-test $(VENV)/.extra-simulators $(VENV)/.extra-jcm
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
	ctest --test-dir build/cpp --output-on-failure --parallel 2

sanitize: $(VENV)/.extra-lint
	cmake -S . -B build/sanitize -G Ninja -DLEASTBIAS_SANITIZE=ON -DCMAKE_BUILD_TYPE=None -DCMAKE_CXX_FLAGS=-Og
	cmake --build build/sanitize --target library_tests elementary_tests
	ctest --test-dir build/sanitize --output-on-failure --parallel 2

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

oldest: $(VENV)/.extra-test
	bash .ci/versions oldest

newest:
	bash .ci/versions newest

bench: $(VENV)/.extra-bench $(VENV)/.extra-simulators
	$(BIN)/python benchmarks/report.py --out out/bench
	$(BIN)/python benchmarks/readers.py
	$(BIN)/python benchmarks/adaptive_paths.py
	for part in steps correct growth; do $(BIN)/python benchmarks/compiled_models.py $$part || exit; done
	$(BIN)/python benchmarks/ensemble_kalman.py
	$(BIN)/python benchmarks/online_cost.py
	for library in jax torch; do $(BIN)/python benchmarks/online_step.py $$library || exit; done
	$(BIN)/python benchmarks/online_memory.py
	$(BIN)/python benchmarks/long_runs.py
	$(BIN)/python benchmarks/field_update.py

closures: $(VENV)/.extra-simulators
	for case in eddies jets; do $(BIN)/python benchmarks/closures/ocean_closures.py $$case $(SEEDS) || exit; done
	$(BIN)/python benchmarks/closures/atmosphere_closures.py $(SEEDS)
	$(BIN)/python benchmarks/closures/emulator_closures.py $(SEEDS)
	$(BIN)/python benchmarks/closures/operator_closures.py $(SEEDS)
	for case in veros plasim; do $(BIN)/python benchmarks/closures/field_closures.py $$case 10 $(SEEDS) || exit; done

tools: $(VENV)/.extra-lint $(VENV)/.extra-wheel $(VENV)/.extra-docs $(VENV)/.extra-simulators

# The extras to fetch while the kernels compile.
test validate: EXTRAS = test
tools: EXTRAS = test lint wheel docs simulators

INSTALL := install --quiet --no-compile
# The build's tools have an environment of their own, which lasts. pip would make a new one for each
# build, and its new path would make everything compile again.
BUILDER := $(abspath $(VENV))/builder/bin/python
BACKEND := PATH="$(OUTER_PATH)" $(BUILDER) -c
READ_PROJECT := import tomllib; toml = tomllib.load(open('pyproject.toml', 'rb')); project = toml['project']
# Installs the package's dependencies, and those of the extras named.
install_dependencies = $(BIN)/python -c "$(READ_PROJECT); print(*project['dependencies'], \
  *(line for extra in '$(1)'.split() for line in project['optional-dependencies'][extra]), sep='\n')" \
  > $@.txt && $(BIN)/python -m pip $(INSTALL) -r $@.txt

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# The second list has CMake and Ninja, if the system lacks them.
$(VENV)/.builder: pyproject.toml | $(BIN)/python
	$(BIN)/python -m venv --without-pip $(VENV)/builder
	@$(BIN)/python -c "$(READ_PROJECT); print(*toml['build-system']['requires'], sep='\n')" > $@.txt
	$(BIN)/python -m pip --python $(BUILDER) $(INSTALL) -r $@.txt
	@$(BACKEND) "from scikit_build_core.build import get_requires_for_build_wheel as needs; \
	  open('$@.txt', 'w').write('\n'.join(needs()))"
	@test ! -s $@.txt || $(BIN)/python -m pip --python $(BUILDER) $(INSTALL) -r $@.txt
	@touch $@

# Five files take nearly all the time. Started together, they leave no core idle at the end.
$(VENV)/.core-$(VERSION): $(VENV)/.builder CMakeLists.txt $(call sources,cpp)
	@rm -rf $(VENV)/.core-* build/package && touch $@.begun
	@echo "Compiling the core, and installing the dependencies"
	@{ $(call install_dependencies,$(EXTRAS)); } & \
	  CMAKE_BUILD_PARALLEL_LEVEL=$${CMAKE_BUILD_PARALLEL_LEVEL:-5} $(BACKEND) \
	  "from scikit_build_core.build import build_wheel; build_wheel('build/package', \
	  {'build-dir': 'build/python', 'logging.level': 'ERROR'})"; \
	  built=$$?; wait $$! && exit $$built
	$(BIN)/python -m pip $(INSTALL) --no-deps --force-reinstall build/package/*.whl
	@mv $@.begun $@

# Python files are copied over the installed ones, so the package lies where a user's would.
$(VENV)/.package: $(VENV)/.core-$(VERSION) $(call sources,python)
	@touch $@.begun
	@site=$$($(BIN)/python -c "import sysconfig; print(sysconfig.get_path('platlib'))") && \
	  find "$$site/leastbias" -mindepth 1 ! -name '_core.*.so' -delete && cd python && \
	  find leastbias -type f ! -name '*.pyc' ! -name '*.so' | tar -cf - -T - | tar -xf - -C "$$site"
	@mv $@.begun $@

.PRECIOUS: $(VENV)/.extra-%
$(VENV)/.extra-%: pyproject.toml | $(VENV)/.package
	@echo "Installing the extra '$*'"
	@$(call install_dependencies,$*)
	@mv $@.txt $@

# mypy reads the types of Dask and nbformat, which come with the tests.
$(VENV)/.extra-lint: | $(VENV)/.extra-test
