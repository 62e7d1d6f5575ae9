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

.PHONY: demo test lint

demo: $(VENV)/.base
	$(BIN)/fesd demo

# Tests on the wall clock run alone, after the others have had both cores.
test: lint
	$(BIN)/pytest -q -n 4 -m "not realtime"
	$(BIN)/pytest -q -m realtime

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/basedpyright --pythonpath $(BIN)/python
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
