# `make demo` and `make test` both work on a fresh clone: they set up .venv first.
PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready

.PHONY: demo test install clean

demo: $(READY)
	$(BIN)/gfra eval demo

# Two processes with one thread each: the tests are too small to gain from threads.
test: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile

install: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

# Also drops Numba's compiled loops, which it does not rebuild when a file that they import changes.
clean:
	find gfra_torch tests -name __pycache__ -prune -exec rm -r {} +
	rm -rf .hypothesis .mypy_cache .pytest_cache .ruff_cache
