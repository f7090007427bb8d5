"""The five papers' tables, recomputed by the product, beside what was published."""

from importlib import import_module

from fountain.lab.papers.tables import Paper
from fountain.lab.simulation import Effort

NAMES = ("bardis", "derivative", "lt", "small-batch", "cascade")


def reproduce(name: str, effort: Effort | None = None) -> Paper:
    module = import_module(f"{__name__}.{name.replace('-', '_')}")
    return Paper(module.CITATION, module.tables(effort or Effort()))
