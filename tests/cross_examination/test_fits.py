"""A quick, seeded slice of the cross-examination of fits."""

import pytest
from cross_examination.fits import examine_coverage, examine_fit


@pytest.mark.parametrize("seed", [0, 2, 4, 41, 60, 71])
def test_a_fit_from_afar_recovers_the_truth_or_says_that_it_failed(seed):
    assert examine_fit(seed) == []


def test_intervals_and_forecasts_cover():
    assert examine_coverage(2, data_sets=4) == []
