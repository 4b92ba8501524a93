PYTHON ?= python3
VENV ?= .venv
ARGS ?=
BIN := $(VENV)/bin
NATIVE := $(shell find csrc -type f)
NATIVE_TESTS := $(wildcard tests/native/*)

# Modules are compiled as they are imported, which halves the time to install torch.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: reproduce test lint benchmark picture sanitize cuda-report

reproduce: $(VENV)/.offline
	$(BIN)/torch-ch reproduce $(ARGS)

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadgroup $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(NATIVE) $(NATIVE_TESTS)

benchmark: $(VENV)/.dev
	$(BIN)/python -m benchmarks $(ARGS)

picture: $(VENV)/.dev
	$(BIN)/python -m benchmarks.scratched_sample build/sample.png build/sample_mask.png
	$(BIN)/torch-ch inpaint build/sample.png --mask build/sample_mask.png -o build/restored.png --compare --overwrite
	cp build/restored.png.compare.png docs/before_after.png

# One stamp for each set of extras. A change to csrc/ rebuilds the libraries.
$(VENV)/.offline $(VENV)/.dev: $(VENV)/.%: pyproject.toml setup.py $(NATIVE)
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile --editable '.[$*]'
	touch $@

# Built for the widest vectors that this machine has; its double lanes take the portable code.
SANITIZERS ?= address,undefined
sanitize:
	mkdir -p build
	$(CXX) -std=c++17 -O1 -pthread -Wall -Wextra -Werror -march=native -fsanitize=$(SANITIZERS) \
		-fno-sanitize-recover=all csrc/cpu/*.cpp tests/native/fuzz.cpp -o build/fuzz
	build/fuzz

# Compiles and links the CUDA library, and prints each kernel's registers and spills.
cuda-report:
	mkdir -p build
	nvcc -std=c++17 -O2 -shared -Xcompiler=-fPIC -Xlinker=--no-undefined -arch=sm_80 \
		--expt-relaxed-constexpr --resource-usage csrc/cuda/solve.cu -o build/lib_cuda.so \
		2> build/cuda.log || { cat build/cuda.log; exit 1; }
	c++filt < build/cuda.log | grep -E 'Function properties|spill|registers' | sed 's/ptxas info *: //; s/ch:://g'
