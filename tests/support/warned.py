"""A `CaspWarning` fails a test, unless the test asserts it with `pytest.warns` or allows it here."""

import pytest


def allows(*phrases):
    """For warnings that go with what a test is about. The phrases are patterns without a colon."""
    return pytest.mark.filterwarnings(f"ignore:.*({'|'.join(phrases)}):casp_keras.CaspWarning")
