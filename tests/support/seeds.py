"""The seeds of the random tests."""

import pytest


def seeds(count, quick=3):
    """The first few run with the quick tests, and the others with the slow ones."""
    return [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= quick)) for seed in range(count)]
