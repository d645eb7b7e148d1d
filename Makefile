PYTHON ?= python3
BIN := .venv/bin
# An index that carries torch's CPU build. See "Install" in README.md.
TORCH_INDEX ?=

.PHONY: install demo test lint format proto model browser-tools

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(if $(TORCH_INDEX),$(BIN)/pip install -q -c constraints.txt --no-deps --index-url $(TORCH_INDEX) torch)
	$(BIN)/pip install -q -c constraints.txt -e ".[dev]"
	touch $@

demo: install
	$(BIN)/linkwise demo

# Three workers on two cores: the browser tests mostly wait.
test:
	$(MAKE) -j2 lint
	$(BIN)/python -m compileall -q agent modem_bridge offline_models
	$(BIN)/pytest -n 3 --dist loadfile

browser-tools:
	tests/install_browser_tools.sh

lint: install browser-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python proto/generate.py --check
	if [ -d node_modules ]; then npm run -s check; else echo "JavaScript was not checked."; fi

format: install
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .
	npm run -s format

proto: install
	$(BIN)/python proto/generate.py

model: install
	$(BIN)/python -m benchmarks.train_shipped --out runs/ea3c
