"""Training samples a second under torchrun, with one rank and with two, on loopback."""

import json
import os
import subprocess
import sys
import tempfile

from benchmarks.datasets import DATA_DIR


def samples_in_half_a_minute(ranks: int) -> int:
    launcher = f"torch.distributed.run --nproc-per-node {ranks} --master-addr 127.0.0.1".split()
    options = ["--minutes", "0.5", "--set", "validations=1", "--json"]
    with tempfile.TemporaryDirectory() as out:
        training = ["train", "ea3c", str(DATA_DIR / "pensieve/train"), "--out", out, *options]
        command = [sys.executable, "-m", *launcher, "-m", "agent.cli.main", *training]
        loopback = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
        done = subprocess.run(command, capture_output=True, check=True, env=os.environ | loopback)
    return int(json.loads(done.stdout)["samples"])


def main() -> None:
    one, two = map(samples_in_half_a_minute, (1, 2))
    print(
        f"Samples a second: {one / 30:,.0f} alone, {two / 30:,.0f} on two ranks ({two / one:.2f}x)."
    )


if __name__ == "__main__":
    main()
