"""The eA3C paper's offline and online studies (docs/papers/ea3c.md). About 20 CPU-minutes."""

from benchmarks.papers import ea3c_offline, ea3c_online
from benchmarks.papers.study import Study, study_parser


def main() -> None:
    study = Study("ea3c", study_parser(__doc__, seeds=5).parse_args())
    ea3c_offline.report(study)
    ea3c_online.report(study)


if __name__ == "__main__":
    main()
