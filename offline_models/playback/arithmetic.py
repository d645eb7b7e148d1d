"""One formula for one player or for hundreds.

numpy takes a microsecond for each operation however small, and the daemon decides for one player
at a time. So the state builder is written against these functions, which come in two sets. For one
player a Number is a float and a Series is a list. For many they are arrays that end in the
player's axis.
"""

import math
from collections.abc import Callable
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Number: TypeAlias = Any
Series: TypeAlias = Any  # of Numbers, one for each rung or each past download


class Arithmetic(NamedTuple):
    read: Callable[[NDArray[Any]], Any]  # from an array that starts with the player's axis
    write: Callable[[NDArray[Any], Any], None]  # into one
    each: Callable[..., Series]  # a function over Series
    pick: Callable[[Series, Number], Number]
    # From what `each` gives for a function that returns a tuple, to [player, entry, tuple].
    table: Callable[[Series], NDArray[np.float32]]
    log: Callable[[Number], Number]
    tanh: Callable[[Number], Number]
    minimum: Callable[[Number, Number], Number]
    maximum: Callable[[Number, Number], Number]
    where: Callable[[Number, Number, Number], Number]


_ONE = Arithmetic(
    read=lambda array: array.tolist()[0],
    write=lambda array, values: array.__setitem__(0, values),
    each=lambda function, *series: list(map(function, *series)),
    pick=lambda series, index: series[int(index)],
    table=lambda rows: np.fromiter(chain.from_iterable(rows), np.float32).reshape(1, len(rows), -1),
    log=math.log,
    tanh=math.tanh,
    minimum=lambda a, b: a if a < b else b,
    maximum=lambda a, b: a if a > b else b,
    where=lambda condition, a, b: a if condition else b,
)
_MANY = Arithmetic(
    read=np.transpose,
    write=lambda array, values: array.T.__setitem__(..., values),
    each=lambda function, *series: function(*series),
    pick=lambda series, index: series[index.astype(np.int64), np.arange(len(index))],
    table=lambda columns: np.ascontiguousarray(np.array(columns, dtype=np.float32).T),
    log=np.log,
    tanh=np.tanh,
    minimum=np.minimum,
    maximum=np.maximum,
    where=np.where,
)
_MANY_SINGLE_PRECISION = _MANY._replace(read=lambda array: array.T.astype(np.float32, order="C"))


def arithmetic_for(players: int, *, single_precision: bool = False) -> Arithmetic:
    if players == 1:
        return _ONE
    return _MANY_SINGLE_PRECISION if single_precision else _MANY
