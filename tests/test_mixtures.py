"""Every pair of features, saved, loaded, and simulated again by code of its own."""

import pytest

from benchmarks import mixtures, outbreaks


@pytest.mark.parametrize("mix", mixtures.mixes(2), ids=" + ".join)
def test_a_pair_of_features(mix):
    row = mixtures.measure(mix)
    expected = [mixtures.REFUSED] if outbreaks.is_refused(mix) else [mixtures.RIGHT, mixtures.SLOW]
    assert row["verdict"] in expected, row
