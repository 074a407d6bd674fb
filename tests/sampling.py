"""Chooses a share of each test's variants."""

import collections
import hashlib
import math

import pytest


def share_of(test_ids, every, draw=0):
    """One variant in `every` of each test, and at least one.

    The variants are ordered by a hash of their id. A stride would line up with the lists of
    parameters, and always skip the same value. Successive draws take successive shares.
    """
    variants = collections.defaultdict(list)
    for test_id in sorted(test_ids, key=lambda name: hashlib.sha256(name.encode()).digest()):
        variants[test_id.split("[")[0]].append(test_id)
    kept = set()
    for ids in variants.values():
        count = math.ceil(len(ids) / every)
        kept.update(ids[place % len(ids)] for place in range(draw * count, (draw + 1) * count))
    return kept


def seeds(usual, once_failed):
    """Parameters for a test. Those that once failed are in every share."""
    marked = [pytest.param(seed, marks=pytest.mark.once_failed) for seed in once_failed]
    return [seed for seed in usual if seed not in once_failed] + marked
