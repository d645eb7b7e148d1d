"""ModemManager's signal levels. `mmcli` prints a cache, with no word on how old it is."""

import contextlib
import math
import time
from collections.abc import Collection

from modem_bridge.parsers import mmcli
from modem_bridge.parsers.values import LTE, NR, reading
from modem_bridge.sample import LinkSample
from modem_bridge.sources.carriers import as_one_sample
from modem_bridge.sources.tool import CommandSource, checked_name

_POLL_EACH_SECOND = "--signal-setup=1"


class ModemManagerSource(CommandSource):
    """A value gets the time at which it was last known to be measured, and is given once for it.

    ModemManager forgets its set-up when the modem restarts, so the one last seen is made again.
    With `turn_on`, polling is also started where there was none, and stopped on `close`.
    """

    def __init__(self, modem: str, *, turn_on: bool = False) -> None:
        self._modem = checked_name(modem or "any")
        super().__init__("mmcli", ["mmcli"], mmcli.parse)
        self._setup = _POLL_EACH_SECOND if turn_on else None
        self._was_on = self._turned_on = False
        self._levels: dict[str, mmcli.Levels] = {}
        self._changed_at_s: dict[str, float] = {}
        self._given_s = self._polled_s = -math.inf
        self._device: str | None = None  # its name across restarts, which change its number

    def poll(self, now_s: float) -> list[LinkSample]:
        started_s = time.monotonic()
        status = self._ask_status() if self._polled_s == -math.inf else None
        if status and self._modem.rpartition("/")[2].isdigit():
            self._device = mmcli.device(status)
        self.last_reply = self._ask_signal()
        now_s += time.monotonic() - started_s
        changed = self._note_changes(now_s)
        rats = self._rats_in_use(changed, status)
        carriers = [cell for cell in mmcli.parse(self.last_reply) if cell.rat in rats]
        if not carriers:
            # A sample of another technology is what makes the daemon drop the LTE values.
            older = [reading(rat) for rat in sorted(rats) if rat not in (LTE, NR)]
            return as_one_sample(older, self.name, now_s)
        (sample,) = as_one_sample(carriers, self.name, now_s)
        measured_s = self._changed_at_s[sample.rat or ""]
        if refresh_s := mmcli.refresh_s(self.last_reply):
            measured_s = max(measured_s, now_s - self._greatest_age_s(refresh_s))
        if measured_s <= self._given_s and sample.rat not in changed:
            return []
        self._given_s = measured_s
        return as_one_sample([sample], self.name, measured_s)

    def _greatest_age_s(self, refresh_s: float) -> float:
        """Beyond the time between two polls, which any polled value may be late by."""
        return max(refresh_s - CommandSource.interval_s, 0)

    def _note_changes(self, now_s: float) -> set[str]:
        """The technologies whose levels have moved since the last poll."""
        before, self._levels = self._levels, mmcli.levels(self.last_reply)
        changed = {rat for rat, levels in self._levels.items() if levels != before.get(rat)}
        # What the first poll finds may have been there for a whole round. So may a change that
        # is seen after a long pause.
        unseen_s = now_s - self._polled_s - CommandSource.interval_s
        refresh_s = mmcli.refresh_s(self.last_reply) or 0
        age_s = min(max(unseen_s, 0), self._greatest_age_s(refresh_s))
        self._changed_at_s |= dict.fromkeys(changed, now_s - age_s)
        is_first, self._polled_s = self._polled_s == -math.inf, now_s
        return set() if is_first else changed

    def _rats_in_use(self, changed: set[str], status: str | None) -> Collection[str]:
        """ModemManager can keep the levels of a technology that the modem has left."""
        if changed and changed == self._levels.keys():
            return changed
        if rats := mmcli.technologies(self._ask_status() if status is None else status):
            return rats
        if self._levels.keys() <= {LTE, NR} or self._levels.keys().isdisjoint({LTE, NR}):
            return self._levels.keys()
        newest_s = max(self._changed_at_s[rat] for rat in self._levels)
        newest = {rat for rat in self._levels if self._changed_at_s[rat] == newest_s}
        return newest if newest <= {LTE, NR} else newest - {LTE, NR}

    def _ask_signal(self) -> str:
        reply = self._mmcli("--signal-get", "-J")
        if mmcli.is_off(reply) and self._setup:
            with contextlib.suppress(OSError):  # the remedy below is the same
                self._mmcli(self._setup)
                self._turned_on |= not self._was_on
            reply = self._mmcli("--signal-get", "-J")
        if mmcli.is_off(reply):
            raise OSError(
                f"signal polling is off; run `mmcli -m {self._modem} {_POLL_EACH_SECOND}`"
            )
        self._was_on, self._setup = True, mmcli.setup_option(reply) or self._setup
        return reply

    def _ask_status(self) -> str:
        """It holds the IMEI, so it is never kept."""
        try:
            return self._mmcli("-J")
        except OSError:
            return ""

    def _mmcli(self, *options: str) -> str:
        return self.run("-m", self._device or self._modem, *options)

    def close(self) -> None:
        if self._turned_on:
            with contextlib.suppress(OSError):
                self._mmcli("--signal-setup=0")
