PYTHON ?= python3
VENV ?= .venv
ARGS ?=
BIN := $(VENV)/bin
NATIVE := $(shell find csrc -type f)
NATIVE_TESTS := $(wildcard tests/native/*.h tests/native/*.cpp)

# Modules are compiled as they are imported, which halves the time to install torch.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: reproduce test test-slow test-oldest lint docs benchmark picture sanitize cuda-report wheels test-wheels

reproduce: $(VENV)/.offline
	$(BIN)/torch-ch reproduce $(ARGS)

# On busy cores OpenBLAS's threads wait for each other, and SciPy's griddata then takes minutes.
test test-slow: export OPENBLAS_NUM_THREADS = 1

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadgroup -m 'not slow' $(ARGS)

test-slow: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadgroup -m slow $(ARGS)

# Each dependency's >= in pyproject.toml becomes ==. PYTHON=python3.10 completes it.
test-oldest:
	mkdir -p build
	sed -n '/^dependencies/,/^]/s/^ *"\([^[>]*\).*>=\(.*\)",/\1==\2/p' pyproject.toml > build/oldest.txt
	$(PYTHON) -m venv build/oldest
	build/oldest/bin/pip install --quiet --no-compile --constraint build/oldest.txt --editable '.[test]'
	build/oldest/bin/pytest -n 2 --dist loadgroup $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy tests/typing_cases.py
	$(BIN)/clang-format --dry-run --Werror $(NATIVE) $(NATIVE_TESTS)

benchmark: $(VENV)/.benchmark
	$(BIN)/python -m benchmarks $(ARGS)

picture: $(VENV)/.dev
	$(BIN)/python -m benchmarks.pictures

# A broken link, a missing picture or a page that the README does not list is a warning, and fails.
docs: $(VENV)/.dev
	rm -rf build/site
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . build/site
	cp build/site/README.html build/site/index.html
	@echo "Open build/site/index.html"

# $(call step,what it does,command) says so, and goes on saying that it is alive.
step = @echo "$(1)"; \
	(seconds=0; while sleep 20 >&- 2>&-; do echo "  still working, $$((seconds += 20)) s"; done) & \
	trap "kill $$!" EXIT; trap exit INT TERM; $(2)

$(BIN)/pip:
	$(call step,Creating the environment $(VENV),$(PYTHON) -m venv $(VENV))

# Only what changed is compiled. Without a compiler the package warns, and runs on tensor code.
$(VENV)/.native: build_native.py $(NATIVE) | $(BIN)/pip
	$(call step,Compiling the kernels: a minute or two the first time,\
		$(BIN)/python build_native.py && touch $@ || true)

# One stamp for each set of extras. pip finds the libraries built, and compiles nothing.
$(VENV)/.offline $(VENV)/.dev $(VENV)/.benchmark: $(VENV)/.%: pyproject.toml setup.py | $(VENV)/.native
	$(call step,Installing torch_ch[$*]: the first time this fetches PyTorch and takes some minutes,\
		$(BIN)/pip install --quiet --no-compile --editable '.[$*]')
	@touch $@

TARGETS ?= x86_64-linux-gnu.2.28 aarch64-linux-gnu.2.28 aarch64-macos.13.0 x86_64-windows-gnu
TOOLS := build/tools/bin
$(TOOLS)/auditwheel:
	$(PYTHON) -m venv build/tools
	$(TOOLS)/pip install --quiet auditwheel build 'setuptools>=77' 'ziglang==0.15.*'

wheels: $(TOOLS)/auditwheel
	for target in $(TARGETS); do \
		TORCH_CH_TARGET=$$target $(TOOLS)/python -m build --no-isolation || exit 1; done
	for wheel in dist/*manylinux*.whl; do $(TOOLS)/auditwheel show $$wheel || exit 1; done

# The native cases on the wheels' own libraries. It needs Debian's qemu-user, libc6-arm64-cross and wine.
# Wine's debugger is turned off, as it would turn a crash into a success.
ZIG := $(TOOLS)/python -m ziglang c++ -std=c++17 -O1 -w tests/native/fuzz.cpp
test-wheels: $(TOOLS)/auditwheel
	$(TOOLS)/python -m zipfile -e dist/*manylinux_2_28_aarch64.whl build/arm
	$(ZIG) -target aarch64-linux-gnu.2.28 -o build/arm/fuzz
	qemu-aarch64 -L /usr/aarch64-linux-gnu build/arm/fuzz build/arm/torch_ch/_native/lib_portable.so
	$(TOOLS)/python -m zipfile -e dist/*win_amd64.whl build/windows
	$(ZIG) -target x86_64-windows-gnu -o build/windows/fuzz.exe
	WINEDEBUG=-all WINEDLLOVERRIDES=winedbg.exe=d wine build/windows/fuzz.exe \
		$(patsubst %,build/windows/torch_ch/_native/lib_%.so,portable avx2 avx512)

# SANITIZERS=thread checks the team. Built for the widest vectors that this machine has; its double lanes take the portable code.
# The solvers are first read as one file, where a name that two of them define is an error.
SANITIZERS ?= address,undefined
SOLVERS := $(wildcard csrc/cpu/*/*.cpp)
sanitize:
	mkdir -p build
	$(CXX) -std=c++17 -fsyntax-only $(addprefix -include ,$(SOLVERS)) -x c++ /dev/null
	$(CXX) -std=c++17 -O1 -pthread -Wall -Wextra -Werror -march=native -fsanitize=$(SANITIZERS) \
		-fno-sanitize-recover=all -rdynamic -DCH_CHECKED $(SOLVERS) tests/native/fuzz.cpp -ldl -o build/fuzz
	build/fuzz

# Compiles and links the CUDA library, and prints each kernel's registers and spills.
cuda-report:
	mkdir -p build
	nvcc -std=c++17 -O2 -shared -Xcompiler=-fPIC -Xlinker=--no-undefined -arch=sm_80 \
		--expt-relaxed-constexpr --resource-usage csrc/cuda/solve.cu -o build/lib_cuda.so \
		2> build/cuda.log || { cat build/cuda.log; exit 1; }
	c++filt < build/cuda.log | grep -E 'Function properties|spill|registers' | sed 's/ptxas info *: //; s/ch::stepping:://g'
