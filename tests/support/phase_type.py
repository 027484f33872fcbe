"""Lists whose least cost is known exactly."""

import numpy as np
from scipy import stats

# Means, squared coefficients of variation, wait and idle cost, and the exact optimum, as computed
# with Roshanmahes/Adaptive-Schedule at df0cdfb.
PHASE_TYPE_OPTIMA = [
    ([1.0] * 5, [0.25] * 5, 0.5, 0.5, 0.9409736),
    ([1.0] * 5, [0.25] * 5, 0.2, 0.8, 0.669826),
    ([1.0] * 5, [0.5] * 5, 0.5, 0.5, 1.3370048),
    ([1.0] * 5, [0.5] * 5, 0.2, 0.8, 0.9128732),
    ([1.0] * 5, [1.0] * 5, 0.5, 0.5, 1.8812616),
    ([1.0] * 5, [1.0] * 5, 0.2, 0.8, 1.2103464),
    ([1.0] * 5, [1.5] * 5, 0.5, 0.5, 2.1814559),
    ([1.0] * 5, [1.5] * 5, 0.2, 0.8, 1.3113669),
    ([1.0] * 10, [0.25] * 10, 0.5, 0.5, 2.269865),
    ([1.0] * 10, [0.5] * 10, 0.5, 0.5, 3.267105),
    ([1.0] * 10, [0.5] * 10, 0.2, 0.8, 2.49211),
    ([1.0] * 10, [1.0] * 10, 0.5, 0.5, 4.6935437),
    ([1.0] * 10, [1.0] * 10, 0.2, 0.8, 3.4399251),
    ([1.0] * 10, [1.5] * 10, 0.2, 0.8, 3.9414745),
    ([1.0] * 20, [0.25] * 20, 0.5, 0.5, 4.9555559),
    ([1.0] * 20, [0.25] * 20, 0.2, 0.8, 4.1638976),
    ([1.0] * 20, [0.5] * 20, 0.5, 0.5, 7.1767224),
    ([1.0] * 20, [1.0] * 20, 0.5, 0.5, 10.4118091),
    ([1.0] * 20, [1.0] * 20, 0.2, 0.8, 8.320846),
    ([1.0] * 20, [1.5] * 20, 0.2, 0.8, 9.9308887),
    ([1.0] * 2, [1.0] * 2, 0.8, 0.2, 0.3218876),
    ([1.0] * 3, [1.0] * 3, 0.5, 0.5, 0.8198576),
    ([1.0] * 10, [0.4] * 10, 0.8, 0.2, 1.9935065),
    ([10.0, 20, 15, 30, 12, 25], [0.3, 0.6, 1.0, 0.2, 1.4, 0.5], 0.5, 0.5, 29.6697682),
]


class PhaseType:
    """A mixture of two Erlang laws, or of two exponentials, with a given mean and variation."""

    def __init__(self, mean, scv):
        if scv < 1:
            k = int(1 / scv)
            self.first = ((k + 1) * scv - np.sqrt((k + 1) * (1 - k * scv))) / (scv + 1)
            self.parts = [stats.gamma(shape, scale=mean / (k + 1 - self.first)) for shape in (k, k + 1)]
        else:
            self.first = (1 + np.sqrt((scv - 1) / (scv + 1))) / 2
            self.parts = [stats.expon(scale=mean / 2 / share) for share in (self.first, 1 - self.first)]

    def rvs(self, size, random_state):
        draws = [part.rvs(size=size, random_state=random_state) for part in self.parts]
        return np.where(random_state.random(size) < self.first, *draws)

    def cdf(self, x):
        return self.first * self.parts[0].cdf(x) + (1 - self.first) * self.parts[1].cdf(x)
