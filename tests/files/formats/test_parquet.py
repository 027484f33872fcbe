import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import casp_keras as casp
from casp_keras.files.cells.columns import to_loose_labels
from casp_keras.files.cells.times import Times
from casp_keras.forecast.features import Feature

NINE = dt.datetime(2025, 1, 6, 9)
TYPED = pa.table(
    {
        "decimal": pa.array([Decimal("12.5"), Decimal("7.25")], pa.decimal128(10, 3)),
        "span": pa.array([750, 435], pa.duration("s")),
        "time": [dt.time(0, 12, 30), dt.time(0, 7, 15)],
        "float": pa.array([12.5, 7.25], pa.float32()),
        "weight": ["72,5", "80,1"],
        "raw": [b"Knee", b"Hip"],
        "start": pa.array([NINE, NINE], pa.timestamp("ms", "Europe/Zurich")),
        "end": pa.array([NINE + dt.timedelta(minutes=20), dt.datetime(9999, 12, 31)], pa.timestamp("us", "UTC")),
    }
)


@pytest.fixture(params=["file", "spark", "arrow types", "objects"])
def table(request, tmp_path):
    if request.param in ("arrow types", "objects"):
        return TYPED.to_pandas(types_mapper=pd.ArrowDtype if request.param == "arrow types" else None)
    parquet.write_table(TYPED, tmp_path / "t", use_deprecated_int96_timestamps=request.param == "spark")
    return casp.read_table(tmp_path / "t")


def test_typed_columns_keep_their_values(table):
    for name in ("decimal", "span", "time", "float"):
        assert casp.read_durations(table[name]).tolist() == [12.5, 7.25], name
    assert to_loose_labels(table["raw"]).tolist() == ["knee", "hip"]
    np.testing.assert_equal(
        casp.durations_between(table["start"], table["end"], errors="coerce").tolist(), [20, np.nan]
    )


def test_a_struct_gives_a_column_for_each_field(tmp_path):
    parquet.write_table(pa.table({"period": [{"start": "9:00", "end": "9:20"}]}), tmp_path / "t")
    assert casp.read_table(tmp_path / "t").loc[2].to_dict() == {"period.start": "9:00", "period.end": "9:20"}


def test_an_arrow_table_is_a_log():
    log = casp.generate_clinic_log(12)
    fits = [casp.CategoryMean(session="date", features=["visit"]).fit(one, "minutes") for one in (log, pa.table(log))]
    assert fits[0].means_ == fits[1].means_


@pytest.mark.parametrize(
    ("value", "kind"),
    [
        (253402300799_000000, pa.timestamp("us", "Europe/Zurich")),
        (2**63 - 1, pa.timestamp("us")),
        (2**31 - 1, pa.date32()),
    ],
)
def test_a_time_that_stands_for_infinity_is_a_gap(tmp_path, value, kind):
    parquet.write_table(pa.table({"until": pa.array([0, value], kind)}), tmp_path / "t")
    assert casp.read_table(tmp_path / "t")["until"].isna().tolist() == [False, True]


def test_a_span_is_a_feature_in_minutes():
    (feature,) = Feature.of_column(pd.Series(pd.to_timedelta([10, 35, 35] * 5, "min")))
    assert feature.knots == [10, 35]
    assert feature.read(pd.Series(["0 days 00:35:00", dt.timedelta(minutes=10)]))[1].ravel().tolist() == [1, 0]


def test_sparks_timestamps_are_instants_in_utc(tmp_path):
    stamps = pd.DataFrame({"start": pd.to_datetime(["2025-07-01 07:00"])})
    stamps.to_parquet(tmp_path / "t", use_deprecated_int96_timestamps=True, store_schema=False)
    assert Times.of(casp.read_table(tmp_path / "t", timezone="Europe/Zurich")["start"]).clock.tolist() == [9 * 60]
