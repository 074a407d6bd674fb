"""The share of the variants that `make test` runs."""

from launch import ROOT, python


def test_the_smallest_share_has_the_seeds_that_once_failed():
    arguments = "-m", "pytest", "-q", "--collect-only", "--every=1000"
    listed = python(*arguments, "tests/correction/test_total.py", cwd=ROOT).stdout
    assert all(f"the_optimum[{seed}]" in listed for seed in (69, 172, 243, 244, 448))
