import pytest

import casp_keras as casp
from casp_keras.cli.log_columns import LogColumns
from casp_keras.core.errors import withholding_warnings
from casp_keras.policies.methods import METHODS, make_from_flags

LOG = casp.generate_clinic_log(2)
BLIND = {"ieo-no-features", "saa", "dro", "bailey-welch", "best-slots", "mean-slots", "booked"}


def flags_warned_of(method, session_effects=True, **flags):
    arguments = LogColumns(session="date", **flags).arguments(LOG, casp.Rules(turnover=2))
    always = {"unit": "seconds", "seed": 3, "costs": casp.Costs(1, 4), "log_dir": "logs", "checkpoint_dir": "kept"}
    with withholding_warnings() as messages:
        make_from_flags(method, session_effects=session_effects, **always, **arguments)
    assert all("has no effect" in message for message in messages)
    return [message.split()[0] for message in messages]


@pytest.mark.parametrize("method", METHODS)
def test_fit_names_each_flag_that_the_method_does_not_use_and_no_other(method):
    def expected(flag, methods):
        return [flag] if method in methods else []

    assert flags_warned_of(method) == []
    assert flags_warned_of(method, features="visit") == expected("--features", BLIND)
    assert flags_warned_of(method, categories="age") == expected("--categories", BLIND)
    assert flags_warned_of(method, text="visit") == expected("--text", BLIND | {"paper-ieo", "seo"})
    without_layout = (BLIND - {"ieo-no-features"}) | {"category-mean"}
    assert flags_warned_of(method, session_effects=False) == expected("--no-session-effects", without_layout)
    assert flags_warned_of(method, image_size=64) == ["--image-size"]


def test_the_flags_of_images_draw_no_warning_with_an_image():
    assert flags_warned_of("ieo", image="visit", image_size=64, image_window="0,100", image_passes=3) == []
