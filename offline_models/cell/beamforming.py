"""Transmit beams that maximise a sum of the users' utilities, by weighted MMSE iterations.

Arrays start with [drop, user]. Each user gets one stream, and the noise has unit power.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from modem_bridge.traces.trace import Floats
from offline_models.cell.channel import Complexes
from offline_models.cell.scenario import CellScenario

_NEWTON_STEPS = 4
_SETTLED = 1e-4  # the share by which the objective still grows


class Utility(Protocol):
    """Concave in each user's rate, and rising from zero. Flat for a user who wants nothing."""

    def at(self, rate_mbps: Floats) -> Floats: ...

    def gain_per_mbps(self, rate_mbps: Floats) -> Floats: ...


class Allocation(NamedTuple):
    beams: Complexes  # [drop, user, transmit antenna]
    filters: Complexes  # [drop, user, receive antenna], each with the least mean square error
    sinr: Floats
    rate_mbps: Floats
    objective: Floats  # [drop]


def rate_of(sinr: Floats, scenario: CellScenario) -> Floats:
    return scenario.bandwidth_mhz * np.log2(1 + sinr / scenario.snr_gap)


def improve(gains: Complexes, utility: Utility, scenario: CellScenario) -> Iterator[Allocation]:
    """The start, and then each iteration's allocation. No drop's objective ever falls.

    The paper's proof of that needs a cost that is concave in the error, which a quality's is not
    at low rates. So a step that loses is refused, and the next is half as long.
    """
    problem = _Problem(gains, utility, scenario)
    best, step = problem.judge(problem.first_beams()), np.ones((len(gains), 1, 1))
    yield best
    for _ in range(scenario.iterations):
        tried = problem.judge(best.beams + step * (problem.next_beams(best) - best.beams))
        growth = tried.objective - best.objective
        if (np.abs(growth) <= _SETTLED * np.abs(best.objective)).all():
            return
        if (lost := ~(growth >= 0)).any():
            step[lost] /= 2
            for new, old in zip(tried, best, strict=True):
                new[lost] = old[lost]
        yield (best := tried)


class _Problem:
    def __init__(self, gains: Complexes, utility: Utility, scenario: CellScenario) -> None:
        self._gains, self._utility, self._scenario = gains, utility, scenario
        self._users = np.arange(scenario.users)
        self._home = self._users // scenario.users_per_cell
        self._by_cell = len(gains), scenario.cells, scenario.users_per_cell

    def first_beams(self) -> Complexes:
        """Each station serves as many users as it has antennas: those who would gain most alone.

        With one antenna, an equal split is a saddle that the iterations barely leave.
        """
        scenario, own = self._scenario, self._gains[:, self._users, self._home]
        strengths, directions = np.linalg.eigh(own.conj().swapaxes(-1, -2) @ own)
        alone_mbps = rate_of(scenario.power_w * np.maximum(strengths[..., -1], 0), scenario)
        promise = self._utility.at(alone_mbps).reshape(self._by_cell)
        place = (-promise).argsort(axis=2).argsort(axis=2)
        served = (place < scenario.transmit_antennas) & (promise > 0)
        power_w = scenario.power_w * served / np.maximum(served.sum(axis=2, keepdims=True), 1)
        return directions[..., -1] * np.sqrt(power_w).reshape(len(own), -1, 1)

    def judge(self, beams: Complexes) -> Allocation:
        drops, users, _, antennas, _ = self._gains.shape
        by_station = beams.reshape(*self._by_cell, -1).swapaxes(-1, -2)
        # What each user hears of each beam, as [drop, user, receive antenna, beam].
        heard = (self._gains @ by_station[:, None]).swapaxes(2, 3).reshape(drops, users, -1, users)
        wanted = heard[:, self._users, :, self._users].swapaxes(0, 1)
        heard[:, self._users, :, self._users] = 0
        disturbance = heard @ heard.conj().swapaxes(-1, -2) + np.eye(antennas)
        whitened = np.linalg.solve(disturbance, wanted[..., None])[..., 0]
        sinr = np.maximum((wanted.conj() * whitened).sum(axis=-1).real, 0)
        rate_mbps = rate_of(sinr, self._scenario)
        objective = self._utility.at(rate_mbps).sum(axis=1)
        return Allocation(beams, whitened / (1 + sinr[..., None]), sinr, rate_mbps, objective)

    def next_beams(self, now: Allocation) -> Complexes:
        scenario = self._scenario
        # The utility's slope in the mean square error, 1 / (1 + SINR), up to a constant.
        weight = self._utility.gain_per_mbps(now.rate_mbps) * (1 + now.sinr) ** 2
        weight /= scenario.snr_gap + now.sinr
        # Each user's filter as seen from each station, [drop, user, station, transmit antenna].
        seen = (now.filters.conj()[:, :, None, :, None] * self._gains).sum(axis=3).conj()
        weighted = seen * weight[..., None, None]
        spread = weighted.transpose(0, 2, 3, 1) @ seen.conj().swapaxes(1, 2)
        values, vectors = np.linalg.eigh(spread)
        aimed = weighted[:, self._users, self._home].reshape(*self._by_cell, -1) @ vectors.conj()
        values = np.maximum(values, 1e-12 * values[..., -1:] + 1e-30)
        price = _power_price(values, (np.abs(aimed) ** 2).sum(axis=2), scenario.power_w)
        beams = (aimed / (values + price)[:, :, None]) @ vectors.swapaxes(-1, -2)
        used_w = (np.abs(beams) ** 2).sum(axis=(2, 3), keepdims=True)
        beams /= np.sqrt(np.maximum(used_w / scenario.power_w, 1))
        return beams.reshape(now.beams.shape)


def _power_price(values: Floats, energy: Floats, power_w: float) -> Floats:
    """The least price at which sum(energy / (values + price)^2) is within the power limit.

    One over the root of that sum is nearly linear in the price, so Newton's method is quick.
    """
    price = np.maximum((np.sqrt(energy / power_w) - values).max(axis=-1, keepdims=True), 0)
    for _ in range(_NEWTON_STEPS):
        shifted = values + price
        terms = energy / shifted**2
        used_w = terms.sum(axis=-1, keepdims=True)
        slope = (terms / shifted).sum(axis=-1, keepdims=True) + 1e-300
        price = price + np.maximum(np.sqrt(used_w / power_w) - 1, 0) * used_w / slope
    return price
