import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import casp_keras as casp
from tests.support.callers import FEATURES, as_callers, never_full
from tests.support.warned import allows

CASES = {
    "plain": {},
    "every rule": {
        "costs": casp.Costs(1, 2, overtime=3, session_length=130),
        "rules": casp.Rules(no_show="missed", wait_cost="wait_cost", turnover=2, slot=5),
    },
}


def as_tensor(cells):
    return tf.reshape(tf.constant(cells.tolist(), tf.float32 if cells.dtype.kind in "if" else tf.string), (3, -1))


@pytest.mark.release
@pytest.mark.parametrize("case", CASES)
@allows("free start times")
def test_the_signature_gives_the_time_that_book_gives(case, tmp_path):
    log = casp.generate_clinic_log(150, no_shows=True)
    # Jobs are quicker in long sessions, which a caller's time has to allow for without knowing the size.
    log["minutes"] *= (12 / log.groupby("date")["date"].transform("size")) ** 2
    scheduler = casp.Scheduler(session="date", features=FEATURES, max_epochs=1, **CASES[case])
    scheduler.fit(log if CASES[case] else log.dropna(), "minutes").export(tmp_path)
    next_time = (saved := tf.saved_model.load(tmp_path)).signatures["next_time"]
    callers = as_callers(casp.generate_clinic_log(3, seed=1, no_shows=True)).groupby("date").head(10)
    booked, has_room = (
        scheduler.book(callers, **never_full(scheduler.costs)).rename(columns={"start_offset": "start_times"}),
        [],
    )
    for count in range(1, 11):
        # The earlier bookings may come in any order.
        so_far = pd.concat([day.iloc[[*range(count - 1)[::-1], count - 1]] for _, day in booked.groupby("date")])
        expected = so_far.groupby("date")["start_times"].last()
        request = so_far.assign(start_times=so_far["start_times"].mask(so_far["date"] != so_far["date"].shift(-1)))
        answer = next_time(**{name: as_tensor(request[name]) for name in next_time.structured_input_signature[1]})
        assert_allclose(answer["start_time"], expected, atol=0.15)
        diary = so_far.groupby("date").head(count - 1).rename(columns={"start_times": "start_offset"})
        has_room.append(scheduler.book(callers.groupby("date").nth(count - 1), diary)["start_offset"].notna().tolist())
        assert answer["has_room"].numpy().tolist() == has_room[-1]
    assert np.all(has_room) == (case == "plain")
    unbooked = request.assign(start_times=request["start_times"].mask(np.arange(len(request)) == 3))
    with pytest.raises(tf.errors.InvalidArgumentError, match="needs a start time"):
        next_time(**{name: as_tensor(unbooked[name]) for name in next_time.structured_input_signature[1]})
    assert "serving_default" in saved.signatures
