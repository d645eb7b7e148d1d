"""What a release stored must open, and what it offered must stay, in every later one."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from make import TUNING, flags, settings_keys, watch
from support import Rig, linkwise_json, query

from agent.client import messages
from agent.trial.verify import verify_decisions
from modem_bridge.traces import read_trace
from modem_bridge.traces.synthetic import cellular_trace
from offline_models.networks.storage import load_network


@pytest.fixture(params=sorted(Path(__file__).parent.glob("v*")), ids=lambda path: path.name)
def released(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "released")


def test_the_store_and_its_export_report_alike_and_their_decisions_can_be_redone(released):
    from_store = linkwise_json("trial", "report", "--state-dir", released / "state")
    assert from_store["decisions"] == 28
    assert linkwise_json("trial", "report", released / "export.csv")["arms"] == from_store["arms"]
    assert +verify_decisions(released / "state/store.sqlite") == {"same": 28}


def test_the_tuned_column_serves_on_and_gives_the_scores_that_it_gave(released):
    state, model = released / "state", str(released / "model")
    with Rig(state, model=model, store__max_age_days=1e5, **TUNING) as rig:
        replies = watch(rig)
    assert {reply.policy for reply in replies} == {messages.POLICY_KIND_TUNED}
    assert replies[0].stage == 29
    logged = [
        np.frombuffer(blob, "<f4") for (blob,) in query(state, "SELECT scores FROM decisions")
    ]
    assert len(logged) == 42
    # Until eight downloads are past, the samples of the playback before still count.
    assert np.array(logged[-5:]) == pytest.approx(np.array(logged[23:28]), abs=1e-4)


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
