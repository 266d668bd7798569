# Each target sets up .venv by itself. All that it needs is Python 3.11 or later, and make.
PYTHON ?= python3
BIN := .venv/bin
SEEDS ?= 10000

.PHONY: run test test-slow test-long test-arm soak chaos compose lint bench

run: .venv/has-base
	$(BIN)/dsprt run $(ARGS)

# Many tests mostly wait for their processes, so more workers than cores pay.
test: .venv/has-dev
	$(BIN)/pytest -n 4 $(ARGS)

# Wheels, a full disk, hosts in network namespaces, and the cases that `test` leaves out. Some need
# root.
test-slow: .venv/has-dev
	$(BIN)/pytest -n 3 -m "slow and not long" $(ARGS)

# Rare error rates, counted in millions of trials. It takes an hour or more, so CI leaves it out.
test-long: .venv/has-dev
	$(BIN)/pytest -n 2 -m "slow and long" $(ARGS)

# Needs root, and Debian's debootstrap and qemu-user-static.
test-arm: .venv/has-dev
	$(BIN)/pytest -m arm $(ARGS)

# A monitor runs for a million slots, with incidents, kills and sensor faults.
soak: .venv/has-dev
	$(BIN)/pytest -m soak -s $(ARGS)

chaos: .venv/has-dev
	cd tests && ../$(BIN)/python -m support.chaos 0 $(SEEDS)

# Needs a Docker engine.
compose: .venv/has-dev
	$(BIN)/pytest -m compose $(ARGS)

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/has-dev
	-$(BIN)/pip install --quiet -e ".[bench]"
	$(BIN)/python -m benchmarks $(ARGS)

.venv/has-base: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -e .
	touch $@

.venv/has-dev: .venv/has-base
	$(BIN)/pip install --quiet -e ".[dev]"
	touch $@
