"""One module a case. The first line of its docstring describes it, and `run(bench)` yields rows."""
