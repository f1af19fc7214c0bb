"""The optima of R's packages. Their data are not bundled; `test_contract.py` has simulated twins."""

import pytest

from benchmarks.r_fits import FITS, LOWER_BOUNDS, log_likelihood


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_a_default_fit_reaches_the_optimum_found_in_r(shared, name):
    found, reference = log_likelihood(shared / "reference", name, 0), FITS[name][-1]
    assert found > reference - 1e-3
    assert found < reference + 1e-3 or name in LOWER_BOUNDS
