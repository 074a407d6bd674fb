"""The derivative of a call, and its place on pyadjoint's tape.

Each stage maps changes of its inputs to changes of the fields with ``forward``, and has the
transpose as ``backward``. The inputs are an array ``(3, rows, nodes)`` of targets, lower and upper
bounds, with a row for each field, and with a total one more for the sum's bounds.
"""

from fpcontrol._arrays import LOWER, UPPER

#: The places in such an array: of the targets, of each bound, and of both.
TARGET, BOUND, BOUNDS = 0, {LOWER: 1, UPPER: 2}, slice(1, 3)
