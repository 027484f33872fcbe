import numpy as np
import pytest

from casp_keras import CaspError
from casp_keras.core.scale import DurationScale


@pytest.mark.parametrize("size", [30, 500, 50_000])
def test_a_freak_and_padding_leave_the_scale_alone(size):
    durations = np.random.default_rng(0).lognormal(2.5, 0.4, size)
    scale = DurationScale.of(np.r_[durations, 1e7, [-1] * size])
    assert scale.longest == durations.max()
    assert scale.typical == pytest.approx(durations.mean(), rel=0.05)


def test_durations_of_zero_alone_are_refused():
    with pytest.raises(CaspError, match="above 0"):
        DurationScale.of([0, 0, -1])
