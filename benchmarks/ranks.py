"""Training samples a second under torchrun, with one rank and with two, on loopback."""

import json
import os
import subprocess
import sys
import tempfile

from benchmarks.datasets import DATA_DIR
from offline_models.training.recipe import Recipe
from offline_models.training.update import UpdateRule


def samples_in_half_a_minute(ranks: int, batch_scale: int = 1) -> int:
    launcher = f"torch.distributed.run --nproc-per-node {ranks} --master-addr 127.0.0.1".split()
    options = ["--minutes", "0.5", "--set", "validations=1", "--json"]
    options += [f"--set=players={Recipe.players * batch_scale}"]
    options += [f"--set=rule.minibatch={UpdateRule.minibatch * batch_scale}"]
    with tempfile.TemporaryDirectory() as out:
        training = ["train", "ea3c", str(DATA_DIR / "pensieve/train"), "--out", out, *options]
        command = [sys.executable, "-m", *launcher, "-m", "agent.cli.main", *training]
        loopback = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
        done = subprocess.run(command, capture_output=True, check=True, env=os.environ | loopback)
    return int(json.loads(done.stdout)["samples"])


def main() -> None:
    alone = samples_in_half_a_minute(1)
    print(f"One rank: {alone / 30:,.0f} samples a second.")
    for batch_scale in (1, 2):
        ratio = samples_in_half_a_minute(2, batch_scale) / alone
        print(f"Two ranks, with {batch_scale}x the players and the minibatch: {ratio:.2f}x that.")


if __name__ == "__main__":
    main()
