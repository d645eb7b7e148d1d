"""The eA3C paper's offline and online studies (docs/papers/ea3c.md). About 30 CPU-minutes."""

from benchmarks.papers import ea3c_offline, ea3c_online
from benchmarks.papers.study import Study, study_parser


def main() -> None:
    parser = study_parser(__doc__, seeds=5)
    parser.add_argument(
        "--online-parts",
        type=int,
        choices=range(1, ea3c_online.CHECKS + 1),
        default=ea3c_online.CHECKS,
        metavar="N",
        help="stop online tuning after N of its 16 parts",
    )
    options = parser.parse_args()
    study = Study("ea3c", options)
    ea3c_offline.report(study)
    ea3c_online.report(study, options.online_parts)


if __name__ == "__main__":
    main()
