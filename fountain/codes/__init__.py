"""Private: which symbols make up each packet, for every code.

To add a code, subclass `base.Code` in a new module and add a line to `REGISTERED`. The table is
here, with no imports, so that the command line can list the codes without loading any.
"""

REGISTERED = {
    1: ("derivative", "derivative.Derivative"),
    2: ("bardis", "bardis.Bardis"),
    3: ("lt", "lt.Luby"),
    4: ("hybrid", "hybrid.Hybrid"),
    5: ("equal-weight", "equal_weight.EqualWeight"),
    6: ("column", "column.Column"),
}
"""For each code number in a packet header: the code's name, and its module and class."""

NAMES = tuple(name for name, _ in REGISTERED.values())
