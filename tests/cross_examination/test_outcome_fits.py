"""A quick, seeded slice of the cross-examination of ABC."""

import pytest
from cross_examination.outcome_fits import examine_abc


@pytest.mark.parametrize("seed", [0, 1])
def test_abc_gives_the_exact_posterior_or_says_that_it_failed(seed):
    assert examine_abc(seed, draws=300) == []
