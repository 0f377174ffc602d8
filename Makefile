PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-slow test-kernels lint notebooks reference

# Pass options as: make run ARGS="--objective sum"
run: .venv/ready
	$(BIN)/python trainers/power_opt.py $(ARGS)

test: .venv/ready
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m "not slow" $(ARGS)

# The long statistical tests, and those that start other processes.
test-slow: .venv/ready
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m slow $(ARGS)

# The tests of stored files, as another CPU would run them: without vector instructions, and with other roundings.
test-kernels: .venv/ready
	ATEN_CPU_CAPABILITY=default $(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m stored $(ARGS)
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m stored --other-rounding $(ARGS)

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# ARGS=--inplace also stores the new outputs.
notebooks: .venv/ready
	PATH="$(CURDIR)/$(BIN):$$PATH" jupyter execute notebooks/*.ipynb $(ARGS)

# The API reference, from the docstrings, into build/reference.
reference: .venv/ready
	$(BIN)/python -m pdoc --docformat google --no-show-source --output-directory build/reference mmimo_torch mmimo_torch.ofdm mmimo_torch.training

.venv/ready: requirements.txt pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --requirement requirements.txt
	$(BIN)/python -m pip install --quiet --no-deps --editable .
	touch $@
