"""The optima of R's packages. Their data are not bundled; `test_contract.py` has simulated twins."""

from pathlib import Path

import pytest

from benchmarks.r_fits import FITS, LOWER_BOUNDS, log_likelihood

FOLDER = Path(__file__).parents[3] / "shared" / "data" / "reference"


@pytest.mark.slow
@pytest.mark.skipif(not FOLDER.is_dir(), reason="the R packages' data are not beside the checkout")
@pytest.mark.parametrize("name", FITS)
def test_a_default_fit_reaches_the_optimum_found_in_r(name):
    found, reference = log_likelihood(FOLDER, name, 0), FITS[name][-1]
    assert found > reference - 1e-3
    assert found < reference + 1e-3 or name in LOWER_BOUNDS
