"""The derivative of a call, and its place on pyadjoint's tape.

Each stage maps changes of its inputs to changes of the fields with ``forward``, and has the
transpose as ``backward``. The inputs are an array ``(3, rows, nodes)`` of targets, lower and upper
bounds, with a row for each field, and with a total one more for the sum's bounds.
"""

from fpcontrol._arrays import LOWER, UPPER

#: The place of the targets in such an array.
TARGET = 0
#: The place of each bound.
BOUND = {LOWER: 1, UPPER: 2}
#: The places of both.
BOUNDS = slice(1, 3)
