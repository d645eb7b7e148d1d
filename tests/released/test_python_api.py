"""What a release's docs, examples and benchmarks used keeps its name and its arguments."""

import json
from pathlib import Path

import pytest
from python_api import parameters, resolve


def accepts_every_old_call(old, new):
    def positional(names):
        return [name.rstrip("=") for name in names if not name.startswith("*")]

    def required(names):
        return {name.lstrip("*") for name in names if not name.endswith("=")}

    return (
        positional(new)[: len(positional(old))] == positional(old)
        and {name.strip("*=") for name in old} <= {name.strip("*=") for name in new}
        and required(new) <= required(old)
    )


@pytest.mark.parametrize(
    ("new", "accepts"),
    [("a b= c= *k= *l=", True), ("b= a *k=", False), ("a b *k=", False), ("a b=", False)],
)
def test_only_optional_arguments_may_be_added(new, accepts):
    assert accepts_every_old_call(["a", "b=", "*k="], new.split()) == accepts


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parent.glob("python-api-*.json")), ids=lambda p: p.stem
)
def test_every_name_keeps_its_arguments(path):
    api, broken = json.loads(path.read_text()), {}
    for name, old in api.items():
        try:
            new = parameters(resolve(name))
        except (ImportError, AttributeError) as error:
            broken[name] = str(error)
            continue
        if not accepts_every_old_call(old.split(), new):
            broken[name] = f"was ({old}), is ({' '.join(new)})"
    assert len(api) > 100 and broken == {}
