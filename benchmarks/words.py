"""What `text` saves over a name as a category: python -m benchmarks.words [METHOD [SEEDS]]."""

import sys
import time

import numpy as np

from casp_keras import make_policy
from tests.support.procedures import generate_theatre_log

JOBS_TO_LEARN_FROM, JOBS_TO_SCORE = 3000, 3000


def cost_and_seconds(method, log, seed, **columns):
    began = time.perf_counter()
    policy = make_policy(method, session="day", features=["procedure"], seed=seed, **columns)
    policy.fit(log[:JOBS_TO_LEARN_FROM], "minutes")
    seconds = time.perf_counter() - began
    return -policy.score(log[JOBS_TO_LEARN_FROM:], "minutes"), seconds


def main(method="ieo", seeds=5):
    for meaningful in (True, False):
        print("Words that tell the duration:" if meaningful else "Words that mean nothing:")
        changes = []
        for seed in range(int(seeds)):
            log = generate_theatre_log(JOBS_TO_LEARN_FROM + JOBS_TO_SCORE, meaningful=meaningful, seed=seed)
            plain, plain_seconds = cost_and_seconds(method, log, seed)
            read, read_seconds = cost_and_seconds(method, log, seed, text="procedure")
            changes.append(read / plain - 1)
            print(
                f"  seed {seed}: {plain:.1f} as a category ({plain_seconds:.1f} s to fit), "
                f"{read:.1f} as text ({read_seconds:.1f} s): {changes[-1]:+.2%}",
                flush=True,
            )
        print(f"  mean {np.mean(changes):+.2%}, worst {max(changes):+.2%}")


if __name__ == "__main__":
    main(*sys.argv[1:])
