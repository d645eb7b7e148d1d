"""Which of a device's radios carries the traffic."""

import math

from modem_bridge.sample import LinkSample, Network

_SETTLED_S = 10.0


class LinkInUse:
    """The byte counter follows the traffic, so it outranks a radio that is just on."""

    def __init__(self) -> None:
        self.network: Network = "unknown"
        self._named_at_s = -math.inf

    def admits(self, sample: LinkSample) -> bool:
        """Whether the sample describes that link. Pass every sample, since it learns from them."""
        if sample.network == "unknown":
            return True
        is_settled = sample.time_s - self._named_at_s < _SETTLED_S
        if sample.network != self.network and is_settled and sample.receive_rate_mbps is None:
            return self.includes(sample)
        self.network, self._named_at_s = sample.network, sample.time_s
        return True

    def includes(self, sample: LinkSample) -> bool:
        # A USB modem often shows as an Ethernet interface.
        may_be_modem = (self.network, sample.network) == ("wired", "cellular")
        return may_be_modem or sample.network in ("unknown", self.network)
