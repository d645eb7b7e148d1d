"""The tuner process: reads jobs on standard input and answers on standard output.

An empty line is a heartbeat. It exits when its input closes, and so never outlives the daemon.
"""

import sys

from agent.tuning.jobs import Failure, Job
from agent.tuning.rounds import run_round


def main() -> None:
    answers, sys.stdout = sys.stdout, sys.stderr  # a library's print must not corrupt an answer

    def send(line: str = "") -> None:
        print(line, file=answers, flush=True)

    for line in sys.stdin:
        try:
            send(run_round(Job.model_validate_json(line), send).model_dump_json())
        except BrokenPipeError:
            return
        except Exception as error:  # the daemon reports it and backs off
            send(Failure(cause=f"{type(error).__name__}: {error}").model_dump_json())


if __name__ == "__main__":
    main()
