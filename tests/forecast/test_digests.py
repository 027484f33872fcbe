import numpy as np
import pytest
import tensorflow as tf

from casp_keras.forecast.digests import MODULUS, WEIGHTS, digest_texts, salt_for, weights_of
from casp_keras.nn.serving.labels import digests

TEXTS = ["", "a", "a\x00", "\x00a", "ab", "ba", "膝\U0010ffff", "knee " * 1000, ""]


@pytest.mark.parametrize("texts", [TEXTS, [], [f"no. {number}" for number in range(25_000)]], ids=len)
def test_numpy_and_tensorflow_give_the_sum_that_whole_numbers_give(texts):
    weights = weights_of("salt").tolist()
    sums = [sum((ord(one) + 1) * weights[place % WEIGHTS] for place, one in enumerate(text)) for text in texts]
    expected = [total % MODULUS for total in sums]
    assert digest_texts(texts, "salt").tolist() == expected
    assert digests(tf.constant(texts, tf.string), "salt").numpy().tolist() == expected
    assert len(set(expected)) == len(set(texts))


def test_two_logs_give_one_name_different_digests():
    first, second = (digest_texts(["zelda"], salt_for(["zelda", other])) for other in ("ann", "bob"))
    assert not np.array_equal(first, second)
