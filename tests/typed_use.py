"""Callers that `.ci/lint` has mypy check."""

import fountain


def worst(place: str) -> int:
    return max(report.exit_code for report in fountain.verify(place))


def spare_places(place: str) -> int:
    report = fountain.verify(place)[0]
    return report.spare_places or 0 if isinstance(report, fountain.Verified) else 0


def output(place: str) -> str:
    return fountain.decode(place)[0].output or ""


def paths(place: str) -> list[str]:
    return [entry["path"] for report in fountain.ls(place) for entry in report.entries]


def finished(error: fountain.FountainError) -> list[dict[str, object]]:
    return [report.as_json() for report in error.results]
