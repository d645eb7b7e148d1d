"""`linkwise play` with real mpv over real TCP. Run it on an idle machine."""

from benchmarks.play import cost, mission, quality, window
from benchmarks.report import model_parser

_STUDIES = {
    "quality": quality.run,
    "window": window.run,
    "startup": cost.startup,
    "cpu": cost.cpu,
    "memory": cost.memory,
    "mission": mission.run,
}


def main() -> None:
    parser = model_parser(__doc__)
    parser.add_argument("studies", nargs="+", choices=_STUDIES)
    parser.add_argument("--traces", type=int, default=6, help="for quality and window")
    parser.add_argument("--at-once", type=int, default=6, help="traces at a time, for quality")
    parser.add_argument("--minutes", type=int, default=30, help="the mission's limit")
    parser.add_argument("--cpu-budget", type=float, default=0.05, help="the mission's tuner's")
    parser.add_argument("--synthetic", action="store_true", help="the mission on the demo's link")
    parser.add_argument("--switch-stage", type=int, help="the mission's q', in place of the gate")
    options = parser.parse_args()
    for name in options.studies:
        _STUDIES[name](options)


if __name__ == "__main__":
    main()
