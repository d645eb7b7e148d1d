"""Lets one formula run on one player's floats, or on arrays of hundreds of players.

Training needs arrays. The daemon decides for one player at a time, and there numpy's microsecond
per operation would be most of the cost. So the state builder calls these functions, which come in
a set for each case.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from modem_bridge.traces.trace import Floats

# A float for one player, or an array whose last axis is the player.
Number: TypeAlias = float | Floats
Flag: TypeAlias = bool | NDArray[np.bool_]
Series: TypeAlias = Sequence[Number]  # one for each rung, or for each past download

_Item = TypeVar("_Item")


class _Each(Protocol):
    def __call__(
        self, function: Callable[..., _Item], /, *series: Series | Sequence[Series]
    ) -> Sequence[_Item]: ...


class Arithmetic(NamedTuple):
    # These three read an array whose first axis is the player, and which has 1, 2 or 3 axes.
    read: Callable[[NDArray[Any]], Number]
    read_series: Callable[[NDArray[Any]], Series]
    read_table: Callable[[NDArray[Any]], Sequence[Series]]
    write: Callable[[NDArray[Any], Number | Sequence[Number | Flag]], None]
    each: _Each  # like map()
    pick: Callable[[Series, Number], Number]  # the entry at each player's own index
    log: Callable[[Number], Number]
    tanh: Callable[[Number], Number]
    minimum: Callable[[Number, Number], Number]
    maximum: Callable[[Number, Number], Number]
    where: Callable[[Flag, Number, Number], Number]


def _first(array: NDArray[Any]) -> Any:
    return array.tolist()[0]


def _players_last(array: NDArray[Any]) -> Any:
    return array.T


def _players_last_float32(array: NDArray[Any]) -> Any:
    return array.T.astype(np.float32, order="C")


def _all_at_once(function: Callable[..., Any], /, *series: object) -> Any:
    return function(*series)


def _pick_per_player(series: Series, index: Number) -> Number:
    places = np.asarray(index, dtype=np.int64)
    return np.asarray(series)[places, np.arange(len(places))]


_ONE = Arithmetic(
    _first,
    _first,
    _first,
    write=lambda array, values: array.__setitem__(0, values),
    each=lambda function, *series: list(map(function, *series)),
    pick=lambda series, index: series[int(index)],
    log=math.log,
    tanh=math.tanh,
    minimum=lambda a, b: a if a < b else b,
    maximum=lambda a, b: a if a > b else b,
    where=lambda condition, a, b: a if condition else b,
)
MANY_PLAYERS = Arithmetic(
    _players_last,
    _players_last,
    _players_last,
    write=lambda array, values: array.T.__setitem__(..., values),
    each=_all_at_once,
    pick=_pick_per_player,
    log=np.log,
    tanh=np.tanh,
    minimum=np.minimum,
    maximum=np.maximum,
    where=np.where,
)
_MANY_SINGLE_PRECISION = MANY_PLAYERS._replace(
    read=_players_last_float32, read_series=_players_last_float32, read_table=_players_last_float32
)


def arithmetic_for(players: int, *, single_precision: bool = False) -> Arithmetic:
    if players == 1:
        return _ONE
    return _MANY_SINGLE_PRECISION if single_precision else MANY_PLAYERS
