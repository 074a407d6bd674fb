"""The share of variants that `make test` runs."""

from sampling import share_of

IDS = [f"test_{n}[{a}-{b}]" for n in range(100) for a in "abc" for b in ("newton", "sweep")]


def test_a_share_has_every_test_and_favours_no_parameter():
    kept = share_of(IDS, 6)
    assert len({name.split("[")[0] for name in kept}) == len(kept) == 100
    assert 35 < sum("sweep" in name for name in kept) < 65


def test_the_draws_cover_all_variants():
    assert set().union(*(share_of(IDS, 4, draw) for draw in range(4))) == set(IDS)
