"""Tolerances that a model made for one kind of series meets, and that the pretrained network misses."""

import pytest


def reached_and_wanted(reached, wanted):
    """The test gets each as its `tolerance`. It must pass with the first, and fails with the second."""
    missed = pytest.mark.xfail(
        reason="the network is not so exact", raises=AssertionError, strict=True
    )
    return pytest.mark.parametrize("tolerance", [reached, pytest.param(wanted, marks=missed)])
