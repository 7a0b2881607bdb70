"""A quick, seeded slice of the cross-examination of fits."""

import pytest
from cross_examination.fits import examine_coverage, examine_fit


@pytest.mark.parametrize("seed", range(5))
def test_a_fit_from_afar_recovers_the_truth_or_says_that_it_failed(seed):
    assert examine_fit(seed) == []


def test_intervals_and_forecasts_cover():
    assert examine_coverage(0, data_sets=4) == []
