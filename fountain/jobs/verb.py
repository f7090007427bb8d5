"""What every verb shares: its two forms, and the choice of where its work runs.

A verb is a generator that yields a report or an error for each set. The command prints these as
they come. The public function is the same generator, collected into a list.
"""

import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import wraps
from typing import ParamSpec, TypeVar, cast

from fountain.context import Context
from fountain.errors import FountainError
from fountain.reports import Report
from fountain.sets.executor import Executor

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result", bound=Report)
Value = TypeVar("Value")


def collected(
    generator: Callable[Arguments, Iterator[Result | FountainError]],
) -> Callable[Arguments, list[Result]]:
    """Return the public function for a generator named `VERB_each`."""

    @wraps(generator)
    def function(*args: Arguments.args, **kwargs: Arguments.kwargs) -> list[Result]:
        return raise_worst(generator(*args, **kwargs))

    function.__name__ = function.__qualname__ = generator.__name__.removesuffix("_each")
    shown = inspect.signature(generator).replace(return_annotation=list)
    vars(function)["__signature__"] = shown  # for `help`
    return function


def raise_worst(outcomes: Iterable[Result | FountainError]) -> list[Result]:
    """Return every report; or, once all are done, raise the worst error with them as `results`."""
    reports: list[Result] = []
    errors: list[FountainError] = []
    for outcome in outcomes:
        if isinstance(outcome, FountainError):
            errors.append(outcome)
            reports.extend(cast(Sequence[Result], outcome.results))
        else:
            reports.append(outcome)
    if errors:
        worst = max(errors, key=lambda error: error.exit_code)
        worst.results = reports
        raise worst
    return reports


def execute(job: Callable[[Executor], Iterator[Value]], context: Context) -> Iterator[Value]:
    """Run a job in this process, or on the cluster that the context names."""
    if context.cluster is None:
        return job(Executor(context))
    from fountain.cluster.executor import execute_on_cluster  # needs the extra

    return execute_on_cluster(job, context)
