# `make demo` and `make test` both work on a fresh clone: they set up .venv first.
PYTHON ?= python3
OLDEST_PYTHON ?= python3.10
BIN := .venv/bin
READY := .venv/ready

.PHONY: demo docs notebooks figures test test-gpu test-oldest install clean

demo: $(READY)
	$(BIN)/gfra eval demo

# The manual as a site, in build/manual. A warning is an error.
docs: $(READY)
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs/sphinx \
		--doctree-dir build/doctrees . build/manual
	@echo "Open build/manual/index.html"

notebooks: $(READY)
	$(BIN)/python docs/sphinx/notebooks.py build/notebooks

# Every published figure, from its CSV.
figures: $(READY)
	for csv in docs/figures/*/results.csv; do $(BIN)/gfra eval --redraw $${csv%/*} || exit; done

# Two processes with one thread each: the tests are too small to gain from threads.
test: docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile

# For a machine with CUDA, and a build of PyTorch in .venv that has it.
test-gpu: $(READY)
	GFRA_TEST_DEVICE=cuda $(BIN)/pytest tests/devices/on_a_device.py tests/ops/test_triton.py
	$(BIN)/gfra bench --device cuda

# The lower bounds of pyproject.toml. Sionna needs a later Python, so the packets' tests skip.
test-oldest:
	$(OLDEST_PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip install --quiet --constraint constraints-oldest.txt --editable '.[test]'
	OMP_NUM_THREADS=1 .venv-oldest/bin/pytest -n 2 --dist loadfile

install: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

clean:
	find gfra_torch tests -name __pycache__ -prune -exec rm -r {} +
	rm -rf build .hypothesis .mypy_cache .pytest_cache .ruff_cache
