from array import array

from .solver import Solver

def schedule(
    solver: Solver, constraints: int, rows: tuple[array[int], array[int]], copies: array[int]
) -> tuple[int, array[int]] | None: ...
