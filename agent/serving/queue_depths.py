"""The depth of each network's bottleneck queue, as rescues have shown it. It outlasts a restart."""

import time

from agent.store import Store
from agent.store.records import QueueDepthRow
from offline_models.playback.state import DEFAULT_QUEUE_MBIT
from offline_models.playback.stream import MBIT_PER_KB


class QueueDepths:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._mbit = {row.network: row.queue_kb * MBIT_PER_KB for row in store.queue_depths()}

    def mbit(self, network: str) -> float:
        return self._mbit.get(network, DEFAULT_QUEUE_MBIT)

    def keep(self, network: str, queue_mbit: float) -> None:
        self._mbit[network] = queue_mbit
        self._store.add(QueueDepthRow(network, time.time(), queue_mbit / MBIT_PER_KB))
