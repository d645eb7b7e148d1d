"""Where the tuner trains, and its share of a GPU. Any trouble with one ends on the CPU."""

import time
from collections.abc import Callable

import torch

from agent.settings import TuningSettings

CPU = torch.device("cpu")


def choose_device(settings: TuningSettings) -> tuple[torch.device, str]:
    """The device, and words for `status`."""
    present = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
    wanted: str = settings.device
    if wanted == "auto":
        wanted = next((name for name, is_present in present.items() if is_present), "cpu")
    if wanted == "cpu":
        return CPU, "cpu"
    if not present[wanted]:
        return CPU, f"cpu, because no {wanted} device is available"
    backend = torch.cuda if wanted == "cuda" else torch.mps
    backend.set_per_process_memory_fraction(settings.gpu_memory_share)
    return torch.device(wanted), wanted


def is_out_of_memory(error: RuntimeError) -> bool:
    return isinstance(error, torch.OutOfMemoryError) or "out of memory" in str(error).lower()


class DutyCycle:
    """Call `rest` after each burst of work, to use the device for only `share` of the time."""

    def __init__(
        self,
        share: float,
        clock: Callable[[], float] = time.monotonic,
        sleep: Callable[[float], None] = time.sleep,
    ) -> None:
        self._share, self._clock, self._sleep = share, clock, sleep
        self._busy_since_s = clock()

    def rest(self, heartbeat: Callable[[], None]) -> None:
        rest_s = (self._clock() - self._busy_since_s) * (1 / self._share - 1)
        while rest_s > 0:
            self._sleep(min(rest_s, 10))
            heartbeat()
            rest_s -= 10
        self._busy_since_s = self._clock()
