"""The five papers' tables and figures, recomputed by the product, beside what was published.

A paper is a module with a `CITATION`, `tables(effort)` and `figure(tables, effort)`. If its paper
has lists too long to print unasked, it also has `full_lists()`.
"""

from importlib import import_module
from types import ModuleType

from fountain.arguments import check_choice, usage_error
from fountain.lab.figures import Figure
from fountain.lab.papers.tables import Paper
from fountain.lab.simulation import Effort

NAMES = ("bardis", "derivative", "lt", "small-batch", "cascade")


def _module(name: str) -> ModuleType:
    check_choice(name, "paper", NAMES)
    return import_module(f"{__name__}.{name.replace('-', '_')}")


def reproduce(name: str, effort: Effort | None = None, full: bool = False) -> Paper:
    """Return a paper's tables and, if `full`, its long lists."""
    module = _module(name)
    if full and not hasattr(module, "full_lists"):
        raise usage_error("the {name} paper is always shown whole; leave out {full}", name=name)
    lists = module.full_lists() if full else []
    return Paper(module.CITATION, [*module.tables(effort or Effort()), *lists])


def figure(name: str, paper: Paper, effort: Effort) -> Figure:
    """Return a paper's figures as panels of one, given what `reproduce` returned for it."""
    found: Figure = _module(name).figure(paper.tables, effort)
    return found
