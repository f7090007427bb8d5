"""Lists what no test ran in the functions that delete, replace or rename files. Exits 1 if any.

It takes the JSON report of coverage.py.
"""

import ast
import json
import re
import sys
from pathlib import Path

DESTRUCTIVE = re.compile(
    r"os\.(remove|replace|rmdir|f?truncate)|.*\b(unlink|rename|rename_new|rmtree|punch_hole)"
    r"|(system|place|.*\.place)\.(remove|replace)\w*"
)

OWN_STATE = ("ledger.py", "scrub_log.py")
"""These delete only fountain's own databases, when they are corrupt."""


def destructive_functions(path):
    for node in ast.walk(ast.parse(Path(path).read_text(encoding="utf-8"))):
        if isinstance(node, ast.FunctionDef):
            calls = (call.func for call in ast.walk(node) if isinstance(call, ast.Call))
            if any(DESTRUCTIVE.fullmatch(ast.unparse(call)) for call in calls):
                yield node


functions = gaps = 0
for path, measured in json.loads(Path(sys.argv[1]).read_text())["files"].items():
    if path.endswith(OWN_STATE):
        continue
    missed = {*measured["missing_lines"], *(line for line, _ in measured["missing_branches"])}
    for function in destructive_functions(path):
        functions += 1
        if lines := sorted(missed & set(range(function.lineno, function.end_lineno + 1))):
            gaps += 1
            print(f"{path}: {function.name} is not fully covered, at lines {lines}")
print(f"{functions - gaps} of {functions} functions that delete, replace or rename are covered")
sys.exit(1 if gaps or not functions else 0)
