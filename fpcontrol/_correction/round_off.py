"""The tolerances for round-off in a mass. Each is relative to the field's size ``Σ m|u|``.

All follow from what the manual promises, and all decide the result.
"""

#: The largest change of mass that the manual calls round-off. A larger one is reported.
PROMISED_DEFECT = 2e-14
#: The mass by which a field may miss its bounds and still fit. The repair needs the rest.
ROUND_OFF = 0.4 * PROMISED_DEFECT
#: The residual that is not worth moving.
NEGLIGIBLE_RESIDUAL = PROMISED_DEFECT / 20
#: The mean size of the values that may be set to zero, however much of the mesh they cover.
NEGLIGIBLE_TAIL = NEGLIGIBLE_RESIDUAL / 2
#: The defect that a later stage of one call may find, after each earlier one has left its own.
DEFECT_OF_STAGES = 5 * PROMISED_DEFECT
#: The defect that is promised for a nonlinear integral, which quadrature evaluates anew.
PROMISED_NONLINEAR_DEFECT = 50 * PROMISED_DEFECT
#: The defect at which the search for such an integral ends.
AIMED_NONLINEAR_DEFECT = PROMISED_DEFECT / 2
