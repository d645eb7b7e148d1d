"""Records the Python names that a checkout's docs, examples and benchmarks use.

Run it with a release's own Python: python tests/released/python_api.py CHECKOUT > FILE
"""

import ast
import importlib
import inspect
import json
import re
import sys
from pathlib import Path

PACKAGES = ("agent", "modem_bridge", "offline_models")


def imported_names(checkout):
    sources = [
        path.read_text()
        for folder in ("examples", "benchmarks")
        for path in (checkout / folder).glob("*.py")
    ]
    for page in (checkout / "docs").rglob("*.md"):
        sources += re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    found = {
        f"{node.module}:{alias.name}"
        for source in sources
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.ImportFrom) and node.module.startswith(PACKAGES)
        for alias in node.names
    }
    for module in ("agent.client", "modem_bridge.traces"):
        found |= {f"{module}:{name}" for name in importlib.import_module(module).__all__}
    return sorted(found)


def resolve(name):
    module, _, path = name.partition(":")
    first, *members = path.split(".")
    found = getattr(__import__(module, fromlist=[first]), first)
    for member in members:
        found = getattr(found, member)
    return found


def parameters(target):
    """`name`, with `*` before it if it is keyword-only, and `=` after it if it is optional."""
    try:
        signature = inspect.signature(target)
    except (TypeError, ValueError):
        return []
    return [
        "*" * (p.kind is p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty)
        for p in signature.parameters.values()
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def describe(checkout):
    api = {}
    for name in imported_names(checkout):
        target = resolve(name)
        api[name] = " ".join(parameters(target))
        if inspect.isclass(target) and target.__module__.startswith(PACKAGES):
            for member in vars(target):
                if not member.startswith(("_", "model_")):
                    api[f"{name}.{member}"] = " ".join(parameters(getattr(target, member)))
    return api


if __name__ == "__main__":
    print(json.dumps(describe(Path(sys.argv[1])), indent=0))
