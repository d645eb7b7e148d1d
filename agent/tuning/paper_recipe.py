"""The paper's own online recipe: one step on the latest q real transitions at every stage.

It can do harm (docs/results.md), so it is not the default, and the gate still stands before it.
"""

from collections import deque
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from agent.store.feature_blob import unpack_features
from agent.store.queries import read_scored_choices
from agent.stream_description import StreamDescription
from agent.tuning.blocks import block_at, is_held_out
from agent.tuning.jobs import Job
from offline_models.playback.stream import StreamBatch
from offline_models.training.column import ColumnTrainer
from offline_models.training.papers.otp import Transition, learn_from


def train(
    trainer: ColumnTrainer, job: Job, from_s: float, rng: np.random.Generator
) -> Iterator[None]:
    latest: deque[Transition] = deque(maxlen=job.settings.start_stage)
    for transition in _transitions(job, from_s):
        latest.append(transition)
        learn_from(trainer, latest, rng)
        yield


def _transitions(job: Job, from_s: float) -> Iterator[Transition]:
    rows = read_scored_choices(job.store, job.network, from_s, job.history_to_s)
    for (session, number, state, rung, qoe, history_s, stream), following in pairwise(rows):
        held_out = job.settings.gate and is_held_out(block_at(history_s))
        if held_out or following[:2] != (session, number + 1):
            continue
        streams = StreamBatch([StreamDescription.model_validate_json(stream).to_stream()])
        rung_count = int(streams.rung_count[0])
        features = unpack_features(state, rung_count)
        if features.allowed[0, rung]:
            reward = float((qoe - streams.utility[0, 0]) / streams.qoe_unit[0])
            yield Transition(features, rung, reward, unpack_features(following[2], rung_count))
