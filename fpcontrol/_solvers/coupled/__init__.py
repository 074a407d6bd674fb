"""Solvers for fields whose sum has bounds.

They see one field more than the user has: the slack, which is minus the sum and comes last. A
field is unfixed on the components that its problem names, and has no capacity on the others. Where
the slack is not unfixed, the sum is fixed, and the targets already have it.
"""
