"""A decision's network inputs as stored: little-endian float32 values, one part after another."""

import numpy as np

from offline_models.inputs import LAYOUTS, Layout
from offline_models.playback.features import Features


def pack_features(features: Features) -> bytes:
    return np.concatenate(features, axis=None, dtype="<f4").tobytes()


def unpack_features(blob: bytes, actions: int, layout: Layout = LAYOUTS["on-demand"]) -> Features:
    values = np.frombuffer(blob, "<f4").astype(np.float32)
    ends = len(values) - np.cumsum([actions, actions * layout.action_features, layout.scalars])
    rows, scalars, rungs, allowed = np.split(values, ends[::-1])
    return Features(
        rows.reshape(1, layout.rows, -1),
        scalars[None],
        rungs.reshape(1, actions, -1),
        allowed[None] > 0,
    )
