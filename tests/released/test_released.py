"""What a release stored must open, and what it offered must stay, in every later one."""

import json
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from make import TUNING, flags, settings_keys, watch
from support import Rig, linkwise_json, query

from agent.client import messages
from agent.store.flat_rows import store_rows
from agent.trial.verify import verify_decisions
from modem_bridge.traces import read_trace
from modem_bridge.traces.synthetic import cellular_trace
from offline_models.networks.storage import load_network

# What each release logged. From the second on, there is a playback with a rescue.
DECISIONS, DOWNLOADS = {"v1": 28, "v2": 29}, {"v1": 28, "v2": 31}


@pytest.fixture(params=sorted(Path(__file__).parent.glob("v*")), ids=lambda path: path.name)
def released(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / request.param.name)


@pytest.mark.slow
def test_the_store_and_its_export_report_alike_and_their_decisions_can_be_redone(released):
    from_store = linkwise_json("trial", "report", "--state-dir", released / "state")
    assert from_store["decisions"] == DECISIONS[released.name]
    assert from_store["arms"]["default"]["rescues"] == (released.name != "v1")
    assert linkwise_json("trial", "report", released / "export.csv")["arms"] == from_store["arms"]
    assert +verify_decisions(released / "state/store.sqlite") == {"same": DECISIONS[released.name]}


def test_the_tuned_column_serves_on_and_gives_the_scores_that_it_gave(released):
    state, model = released / "state", str(released / "model")
    with Rig(state, model=model, store__max_age_days=1e5, **TUNING) as rig:
        replies = watch(rig, can_abandon=released.name != "v1")
    assert {reply.policy for reply in replies} == {messages.POLICY_KIND_TUNED}
    assert replies[0].stage == DOWNLOADS[released.name] + 1
    logged = [
        np.frombuffer(blob, "<f4") for (blob,) in query(state, "SELECT scores FROM decisions")
    ]
    assert len(logged) == DECISIONS[released.name] + 14
    # Until eight downloads are past, the samples of the playback before still count.
    assert np.array(logged[-5:]) == pytest.approx(np.array(logged[-19:-14]), abs=1e-4)


def test_a_store_with_states_of_both_input_versions_verifies_and_exports(tmp_path):
    here = Path(__file__).parent
    state = shutil.copytree(here / "v1/state", tmp_path / "state")
    with Rig(state, model=str(here / "v2/model"), store__max_age_days=1e5) as rig:
        watch(rig)
    assert +verify_decisions(state / "store.sqlite") == {"same": 42}
    rows = store_rows(state / "store.sqlite", ["state_version"])
    assert Counter(row["state_version"] for row in rows) == {None: 3, 1: 28, 2: 14}


def test_the_learnt_queue_depth_is_read(tmp_path):
    state = shutil.copytree(Path(__file__).parent / "v2/state", tmp_path / "state")
    with Rig(state, store__max_age_days=1e5) as rig:
        # From 4 Mbit, two fifths of the way to the 0.9 s at 1 Mbit/s that the rescue waited.
        assert rig.daemon.controller.queue_depths.mbit("cellular") == pytest.approx(2.76, abs=0.02)


def test_the_model_and_the_column_load_for_further_training(released):
    (column,) = released.glob("state/tuning/cellular/column-*")
    assert (
        load_network(column)[1].column.backbone_id == load_network(released / "model")[1].model_id
    )


def test_the_recording_reads_whole(released):
    read, made = read_trace(released / "recording.csv"), cellular_trace(0, 20)
    assert read.synthetic and read.rate_mbps == pytest.approx(made.rate_mbps, rel=1e-5)
    assert read.link["prb"] == pytest.approx(made.link["prb"], rel=1e-5)


def promises(serialised):
    """Each fact of a contract that a client may rely on."""
    file = FileDescriptorProto.FromString(serialised)

    def of_scope(scope, kinds, enums):
        for enum in enums:
            yield from ((scope, enum.name, value.name, value.number) for value in enum.value)
        for kind in kinds:
            for f in kind.field:
                yield (
                    scope,
                    kind.name,
                    f.name,
                    f.number,
                    f.type,
                    f.type_name,
                    f.label,
                    f.proto3_optional,
                )
            yield from of_scope(f"{scope}.{kind.name}", kind.nested_type, kind.enum_type)

    methods = ((s.name, method.SerializeToString()) for s in file.service for method in s.method)
    return {*of_scope(file.package, file.message_type, file.enum_type), *methods}


def test_the_protocol_only_grows(released):
    before = promises((released / "contract.binpb").read_bytes())
    assert len(before) > 100 and before - promises(messages.DESCRIPTOR.serialized_pb) == set()


def test_flags_and_settings_only_grow(released):
    names = json.loads((released / "names.json").read_text())
    assert set(names["flags"]) - set(flags()) == set()
    assert set(names["settings"]) - set(settings_keys()) == set()
