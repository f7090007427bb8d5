"""Callers that `.ci/lint` has mypy and pyright check."""

from array import array
from mmap import mmap

import numpy as np
from numpy.typing import NDArray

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


def buffers(numbers: "array[int]", matrix: NDArray[np.float64], mapped: mmap) -> bytes:
    fountain.Decoder().add(matrix)
    fountain.Encoder(numbers)
    fountain.packet_set_id(mapped)
    return fountain.join([*fountain.split(matrix, 2, 1), numbers, bytearray(), None])


def repairs(codec: fountain.Codec, row: NDArray[np.float32]) -> list[bytes]:
    return codec.encode([b"", bytearray(), memoryview(b""), row])


def in_place(codec: fountain.Codec, stripe: NDArray[np.uint8]) -> list[bytearray]:
    codec.encode(stripe[: codec.k], out=stripe[codec.k :])
    rows: dict[int, NDArray[np.uint8]] = dict(enumerate(stripe))
    codec.decode(rows, out=[rows[0]])[0].fill(0)
    return codec.rebuild(rows, [0], out=[bytearray(9)])
