"""Path loss, shadowing and time-correlated fading, for many independent drops of users at once."""

import math

import numpy as np
from numpy.typing import NDArray

from modem_bridge.traces.trace import Floats
from offline_models.cell.scenario import CellScenario

Complexes = NDArray[np.complex128]


def fading_correlation(doppler_hz: float, slot_s: float) -> float:
    """Jakes' model: the Bessel function J0, here by its integral."""
    phase = 2 * math.pi * doppler_hz * slot_s
    points = 64 + int(phase)
    return float(np.cos(phase * np.sin((np.arange(points) + 0.5) * math.pi / points)).mean())


class Channel:
    """Positions are complex numbers, in metres. Users are numbered cell by cell."""

    def __init__(self, scenario: CellScenario, drops: int, rng: np.random.Generator) -> None:
        self._scenario, self._rng = scenario, rng
        row, column = np.divmod(np.arange(scenario.cells), math.ceil(math.sqrt(scenario.cells)))
        # A hexagonal grid.
        self._stations = (
            math.sqrt(3) * scenario.radius_m * (column + row % 2 / 2 + 0.75**0.5 * 1j * row)
        )
        self._home = self._stations.repeat(scenario.users_per_cell)
        users = drops, scenario.users
        distance_m = rng.uniform(scenario.min_distance_m**2, scenario.radius_m**2, users) ** 0.5
        self.offsets_m = distance_m * self._directions(users)
        self._shadowing = rng.normal(size=(*users, scenario.cells))
        antennas = scenario.receive_antennas, scenario.transmit_antennas
        self._fading = self._unit_noise((*self._shadowing.shape, *antennas))
        self._correlation = fading_correlation(scenario.doppler_hz, scenario.slot_s)
        self._slots, self._slots_per_move = (
            0,
            max(1, round(scenario.move_every_s / scenario.slot_s)),
        )
        self._amplitude = self._large_scale()

    def next_slot(self) -> Complexes:
        """Gains over the noise's, as [drop, user, station, receive antenna, transmit antenna]."""
        self._slots += 1
        if self._slots % self._slots_per_move == 0:
            self._move()
        fresh = math.sqrt(max(1 - self._correlation**2, 0)) * self._unit_noise(self._fading.shape)
        self._fading = self._correlation * self._fading + fresh
        return self._amplitude * self._fading

    def _move(self) -> None:
        scenario = self._scenario
        step_m = scenario.walking_m_per_s * scenario.move_every_s
        moved = self.offsets_m + step_m * self._directions(self.offsets_m.shape)
        distance_m = np.abs(moved).clip(scenario.min_distance_m, scenario.radius_m)
        self.offsets_m = distance_m * np.exp(1j * np.angle(moved))
        kept = math.exp(-step_m / scenario.shadowing_distance_m)
        fresh = self._rng.normal(size=self._shadowing.shape)
        self._shadowing = kept * self._shadowing + math.sqrt(1 - kept**2) * fresh
        self._amplitude = self._large_scale()

    def _large_scale(self) -> Floats:
        scenario = self._scenario
        distance_m = np.abs((self._home + self.offsets_m)[..., None] - self._stations)
        gain = (scenario.unit_gain_distance_m / distance_m) ** scenario.path_loss_exponent
        return np.sqrt(gain * 10 ** (scenario.shadowing_db * self._shadowing / 10))[..., None, None]

    def _directions(self, shape: tuple[int, ...]) -> Complexes:
        return np.exp(2j * math.pi * self._rng.random(shape))

    def _unit_noise(self, shape: tuple[int, ...]) -> Complexes:
        return self._rng.normal(0, 0.5**0.5, (*shape, 2)).view(np.complex128)[..., 0]
