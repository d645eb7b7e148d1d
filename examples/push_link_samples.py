"""Feed the daemon from a tool that has link data already.

    my-tool | python examples/push_link_samples.py [ADDRESS]

Each input line describes the second that has just ended: {"mac_rate_mbps": 21.5, "mcs": 17}
"""

import json
import sys

from agent.client import Client, LinkSample


def main() -> None:
    with Client(sys.argv[1] if len(sys.argv) > 1 else None) as client:
        for line in sys.stdin:
            sample = LinkSample(period_s=1, network="cellular", **json.loads(line))
            client.push_link_samples([sample])


if __name__ == "__main__":
    main()
