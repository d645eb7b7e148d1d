"""Kills the daemon and its tuner at random moments, and checks what each kill leaves on disk.

The real daemon serves a real gRPC client, on a released store and tuned state of version 1, and on
what earlier kills left of them. To make a kill cheap, both processes are forked from a warm parent
and the tuner skips its gradient steps, which write nothing.

Writes take milliseconds, so chance would seldom hit one. A kill is therefore aimed: on entering a
phase, the process sets a timer to a random share of that phase's usual length. Its signal is not
handled, so the kernel ends the process wherever it is, as with `kill -9`. The other process is
killed next. No power is cut, so this does not test the disk's own cache.
"""

import argparse
import functools
import gc
import logging
import multiprocessing
import random
import shutil
import signal
import sqlite3
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any
from unittest import mock

import safetensors.numpy
import torch

from agent.client import Client, Download
from agent.daemon import start_daemon
from agent.settings import Settings, load_settings
from agent.state_dir import STORE_FILE, TUNING_DIR
from agent.store import Store, writer
from agent.tuning import learner
from agent.tuning.jobs import Failure, Job, Result
from agent.tuning.process import TunerProcess
from agent.tuning.rounds import run_round
from agent.tuning.state import load_column, load_state
from benchmarks.report import print_table
from offline_models.card import CARD_FILE, read_card
from offline_models.networks import storage
from offline_models.training.column import ColumnTrainer

RELEASED = Path(__file__).parents[1] / "tests/released/v1"
MIGRATION, STORE_WRITE, TUNER_WRITE, PROMOTION, ANYWHERE = PHASES = (
    "a migration",
    "a write to the store",
    "the tuner's writing",
    "a promotion",
    "anything else",
)
MAX_LOSS_S = 1.0
_LONGEST_LIFE_S = 2.5  # well over the allowed loss, so that a greater one would show
_HUNG_S = 120
_DECISION_EVERY_S, _MOST_DECISIONS = 0.1, 4096
_LADDER_KBPS = {"a": 500, "b": 1000, "c": 2000, "d": 4000, "e": 8000}
_FORK = multiprocessing.get_context("fork")


class Life:
    """One run of the two processes. What they note here is in memory that outlives them."""

    def __init__(self, target: str, share: float, usual_s: Any) -> None:
        self.target, self.share, self._usual_s = target, share, usual_s
        # Rounds are most of the cost, so lives that do not need them seldom have them.
        self.has_rounds = target in (TUNER_WRITE, PROMOTION) or (target == ANYWHERE and share < 0.1)
        self.is_in = _FORK.RawArray("b", len(PHASES))
        self.answered_at_s = _FORK.RawArray("d", _MOST_DECISIONS)
        self.decisions, self.promotions = _FORK.RawValue("i"), _FORK.RawValue("i")
        self.daemon_dies_at_s = _FORK.RawValue("d")

    def die_in(self, delay_s: float, *, is_daemon: bool = True) -> None:
        if signal.getitimer(signal.ITIMER_REAL)[0]:
            return
        if is_daemon:
            self.daemon_dies_at_s.value = time.monotonic() + delay_s
        signal.setitimer(signal.ITIMER_REAL, max(delay_s, 1e-6))

    @contextmanager
    def phase(self, name: str, *, may_aim: bool = True) -> Iterator[None]:
        place, began_s = PHASES.index(name), time.monotonic()
        self.is_in[place] = True
        if name == self.target and may_aim:
            self.die_in(self.share * self._usual_s[place], is_daemon=name != TUNER_WRITE)
        yield
        self.is_in[place] = False
        # The estimate falls at once and rises slowly, since waits for a core are no part of it.
        self._usual_s[place] = min(time.monotonic() - began_s, 1.5 * self._usual_s[place])

    def watch(self, owner: object, name: str, phase: str, when: Callable[..., object]) -> None:
        """Makes calls to that function a phase, `when` their arguments say so."""
        original = getattr(owner, name)

        @functools.wraps(original)
        def watched(*arguments: Any) -> Any:
            if not when(*arguments):
                return original(*arguments)
            with self.phase(phase, may_aim=random.random() < 0.6):  # else always the first call
                return original(*arguments)

        setattr(owner, name, watched)

    @property
    def ended_in(self) -> str:
        running = [name for name, is_in in zip(PHASES, self.is_in, strict=True) if is_in]
        return self.target if self.target in running else next(iter(running), ANYWHERE)


class _ForkedRunner:
    def __init__(self, pipe: Connection, life: Life) -> None:
        self.process = TunerProcess()
        self.waiting_because: str | None = None
        self._pipe, self._life = pipe, life

    def has_answer(self, wait_s: float) -> bool:
        return self._pipe.poll(wait_s)

    def submit(self, job: Job, now_s: float) -> None:
        if self._life.has_rounds:
            self._pipe.send(job)

    def poll(self, now_s: float) -> Failure | Result | None:
        try:
            return self._pipe.recv() if self._pipe.poll() else None
        except (EOFError, OSError):
            self._life.die_in(0.01 * random.random())
            return Failure(cause="the tuner was killed")

    def cancel(self) -> None:
        pass


def _run_tuner(pipe: Connection, life: Life) -> None:
    mock.patch.object(ColumnTrainer, "train", return_value=iter(())).start()
    life.watch(learner, "save_checkpoint", TUNER_WRITE, lambda *_: True)
    life.watch(storage, "write_model", TUNER_WRITE, lambda *_: True)
    while True:
        pipe.send(run_round(pipe.recv(), lambda: None))


def _run_daemon(pipe: Connection, life: Life, settings: Settings) -> None:
    if life.target == ANYWHERE:
        life.die_in(life.share * _LONGEST_LIFE_S)
    migrate = writer.migrate  # type: ignore[attr-defined]

    def watched_migrate(connection: sqlite3.Connection, device_id: str) -> None:
        is_old = connection.execute("PRAGMA user_version").fetchone() == (1,)
        with life.phase(MIGRATION) if is_old else nullcontext():
            migrate(connection, device_id)

    mock.patch.object(writer, "migrate", watched_migrate).start()
    life.watch(Store, "flush", STORE_WRITE, lambda store: life.decisions.value)
    now_s, runner = 1000.0, _ForkedRunner(pipe, life)
    with (
        start_daemon(settings, lambda: now_s, lambda *_: runner) as daemon,
        Client(daemon.address, timeout_s=_HUNG_S) as client,
    ):
        tuning = daemon.tuning
        tuning.set_paused(False)
        playback = client.open(_LADDER_KBPS, segment_s=4, buffer_target_s=30)
        for number in range(_MOST_DECISIONS):
            now_s += 4
            download = Download(rung_id="c", size_bytes=10**6, download_s=random.uniform(1, 3))
            playback.decide(download, buffer_s=20)
            life.answered_at_s[number], life.decisions.value = time.monotonic(), number + 1
            needs_history = life.has_rounds and not tuning.job
            has_answer = runner.has_answer(0 if needs_history else _DECISION_EVERY_S)
            with life.phase(PROMOTION) if has_answer else nullcontext():
                tuning.tick(now_s)
            life.promotions.value = sum(each.promotions for each in tuning.state.profiles.values())


def live_and_die(life: Life, settings: Settings) -> None:
    daemons_end, tuners_end = _FORK.Pipe()
    tuner = _FORK.Process(target=_run_tuner, args=(tuners_end, life))
    tuner.start()
    tuners_end.close()
    daemon = _FORK.Process(target=_run_daemon, args=(daemons_end, life, settings))
    daemon.start()
    try:
        daemon.join(_HUNG_S)
        ending = daemon.exitcode
    finally:
        for process in (tuner, daemon):
            process.kill()
            process.join()
        daemons_end.close()
    if ending != -signal.SIGALRM or tuner.exitcode not in (-signal.SIGALRM, -signal.SIGKILL):
        raise SystemExit(f"aiming at {life.target}, they ended with {ending} and {tuner.exitcode}")


def open_remains(state_dir: Path, settings: Settings) -> tuple[str, int, int]:
    """The device id, and the counts of decisions and promotions. Raises if anything is torn.

    It opens a copy, so that the next daemon finds the files as the kill left them.
    """
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "state")
        shutil.copytree(state_dir, folder, ignore=shutil.ignore_patterns("*.sock"))
        with closing(Store(folder / STORE_FILE, settings.store)) as store:
            device_id = store.device_id
        with closing(sqlite3.connect(folder / STORE_FILE)) as connection:
            if connection.execute("PRAGMA integrity_check").fetchall() != [("ok",)]:
                raise ValueError("the store fails SQLite's check")
            (decisions,) = connection.execute(
                "SELECT count(input_version) FROM decisions"
            ).fetchone()
        profiles = load_state(folder / TUNING_DIR).profiles
        if set_aside := [path.name for path in folder.rglob("*.damaged-*")]:
            raise ValueError(f"{set_aside[0]} was damaged")
        backbone_id = read_card(Path(settings.model)).model_id
        for network, profile in profiles.items():
            if profile.promotions and not profile.serving:
                raise ValueError(f"the column for {network} is lost")
            for column in profile.columns_on_trial:
                load_column(folder / TUNING_DIR / network, column, backbone_id)
        for card in folder.rglob(CARD_FILE):
            read_card(card.parent)
        for checkpoint in folder.rglob(learner.CANDIDATE_FILE):
            safetensors.numpy.load_file(checkpoint)
        return device_id, decisions, sum(profile.promotions for profile in profiles.values())


def settings_for(state_dir: Path) -> Settings:
    flags = {"tuning.gate": False, "tuning.switch_stage": 12, "store.max_age_days": 1e5}
    place = {"state_dir": state_dir, "sources": [], "model": str(RELEASED / "model")}
    return load_settings(None, flags | place)


def run(kills: int, seed: int, state_dir: Path) -> Iterator[tuple[str, float, str | None]]:
    """For each kill: the phase that it hit, the seconds of log that it lost, and any fault."""
    torch.optim.Adam([torch.zeros(1, requires_grad=True)]).step()  # imports much, only once
    rng, settings = random.Random(seed), settings_for(state_dir)
    usual_s = _FORK.RawArray("d", [0.005] * len(PHASES))
    released = open_remains(RELEASED / "state", settings)
    gc.freeze()  # or a child's first collection would copy the whole heap
    fault: str | None = None
    for number in range(kills):
        life = Life(PHASES[number % len(PHASES)], rng.random(), usual_s)
        if life.target == MIGRATION or fault:
            shutil.rmtree(state_dir, ignore_errors=True)
            shutil.copytree(RELEASED / "state", state_dir)
            before = released
        live_and_die(life, settings)
        lost_s, fault = 0.0, None
        try:
            after = device_id, decisions, promotions = open_remains(state_dir, settings)
        except Exception as error:
            yield life.ended_in, lost_s, (fault := f"{type(error).__name__}: {error}")
            continue
        if 0 <= (logged := decisions - before[1]) < life.decisions.value:
            lost_s = life.daemon_dies_at_s.value - life.answered_at_s[logged]
        if device_id != before[0] or logged < 0:
            fault = "rows of an earlier life are gone"
        elif promotions < max(before[2], life.promotions.value):
            fault = "a promotion is gone"
        elif lost_s > MAX_LOSS_S:
            fault = f"{lost_s:.2f} s of decisions are gone"
        before = after
        yield life.ended_in, lost_s, fault


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    hits, faults = Counter[str](), Counter[str]()
    most_lost_s = dict.fromkeys(PHASES, 0.0)
    with tempfile.TemporaryDirectory() as scratch, suppress(KeyboardInterrupt):
        for phase, lost_s, fault in run(options.kills, options.seed, Path(scratch, "state")):
            hits[phase] += 1
            most_lost_s[phase] = max(most_lost_s[phase], lost_s)
            if fault:
                faults[phase] += 1
                print(f"kill {hits.total()}, during {phase}: {fault}", flush=True)
    print_table(
        ["Killed during", "Kills", "Faults", "Most lost, s"],
        ([phase, hits[phase], faults[phase], f"{most_lost_s[phase]:.2f}"] for phase in PHASES),
    )
    raise SystemExit(1 if faults else 0)


if __name__ == "__main__":
    main()
