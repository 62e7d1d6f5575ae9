PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
QT_LIBRARIES := libegl1 libgl1 libxkbcommon0 libdbus-1-3 libfontconfig1 fonts-dejavu-core
# uv installs in seconds. It does not read pip's configuration, so pip takes over where it fails.
install = $(BIN)/python -m pip install -q uv \
	&& UV_NATIVE_TLS=1 $(BIN)/uv pip install -q --compile-bytecode -p $(BIN)/python -e $(1) \
	|| $(BIN)/python -m pip install -q -e $(1)

# The tests start hundreds of processes, which should not each compile fesd anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-realtime test-arithmetic lint

demo: $(VENV)/.base
	$(BIN)/fesd demo

# Tests on the wall clock run one at a time, and mostly wait. Beside them, at the lowest priority, runs only what
# has no deadline of any kind: the linters, and these tests of pure arithmetic.
ARITHMETIC := tests/control tests/signals tests/app/report tests/daemon/safety tests/daemon/loop \
	tests/records/export tests/records/importing tests/sim_hw/test_arm_and_leg.py tests/app/sim/test_simulate.py \
	tests/app/analysis/test_analyze_emg.py tests/app/analysis/test_analyze_units.py

test: $(VENV)/.test
	$(BIN)/pytest -q -n 4 --dist loadgroup -m "not realtime" $(addprefix --ignore=,$(ARITHMETIC))
	$(MAKE) --no-print-directory --jobs=2 --output-sync test-realtime test-arithmetic

test-realtime: $(VENV)/.test
	$(BIN)/pytest -q -m realtime

test-arithmetic: lint
	nice -n 19 $(BIN)/pytest -q -m "not realtime" $(ARITHMETIC)

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	nice -n 19 $(BIN)/basedpyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(call install,.)
	touch $@

$(VENV)/.test: pyproject.toml | $(BIN)/python
	$(call install,".[test]")
	$(BIN)/python -c "import PySide6.QtWidgets" 2>/dev/null \
		|| { apt-get update -qq && apt-get install -y -qq $(QT_LIBRARIES); } \
		|| echo "The console's tests will skip: Qt needs $(QT_LIBRARIES)."
	touch $@ $(VENV)/.base
