PYTHON ?= python3
BIN := .venv/bin
# Where torch's CPU build is. Set it to nothing for the default build, which can use a GPU.
TORCH_INDEX ?= https://download.pytorch.org/whl/cpu

.PHONY: install demo test quick lint format proto model browser-tools

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	packaging/install_cpu_torch.sh $(BIN)/pip "$(TORCH_INDEX)"
	$(BIN)/pip install -q -c constraints.txt -e ".[dev]"
	touch $@

demo: install
	$(BIN)/linkwise demo

# Three workers on two cores: the browser tests mostly wait.
test:
	$(MAKE) -j2 lint
	$(BIN)/python -m compileall -q agent modem_bridge offline_models
	$(BIN)/pytest -n 3 --dist loadfile

# Under a minute: no browser, no types, and none of the slow tests.
quick: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pytest -q -n 2 -m "not slow and not browser"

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
