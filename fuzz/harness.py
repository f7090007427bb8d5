"""The atheris entry point. `fuzz/run` builds what it needs and starts it."""

import sys
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["fountain"]):
    import seeds
    import targets

    inputs = seeds.seeds()
    for data in inputs:  # fountain imports most of itself on first use
        targets.run(data)

for corpus in (Path(word) for word in sys.argv[1:] if Path(word).is_dir()):
    for number, data in enumerate(inputs):
        (corpus / f"seed-{number}").write_bytes(data)

atheris.Setup(sys.argv, targets.run)
atheris.Fuzz()
