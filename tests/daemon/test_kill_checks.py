"""The kill benchmark is worth only as much as its check, so that must notice each kind of harm."""

import shutil

import pytest

from benchmarks.kills import RELEASED, open_remains, settings_for


@pytest.fixture
def state(tmp_path):
    return shutil.copytree(RELEASED / "state", tmp_path / "state")


def test_a_whole_folder_opens_and_is_left_as_it_was(state):
    before = (state / "store.sqlite").read_bytes()
    _, decisions, promotions = open_remains(state, settings_for(state))
    assert (decisions, promotions) == (28, 1)
    assert (state / "store.sqlite").read_bytes() == before


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("store.sqlite", "damaged|no such table|check"),
        ("tuning/state.json", "damaged"),
        ("tuning/cellular/column-0/policy.onnx", "checksum"),
        ("tuning/cellular/column-0/card.json", "not valid JSON"),
        ("tuning/cellular/candidate.safetensors", "deserializing"),
    ],
)
def test_a_half_written_file_is_noticed(state, name, cause):
    content = (state / name).read_bytes()
    (state / name).write_bytes(content[: len(content) // 2])
    with pytest.raises(Exception, match=cause):
        open_remains(state, settings_for(state))
