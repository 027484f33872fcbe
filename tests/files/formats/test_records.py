import csv
import io
import random
from pathlib import Path

import pytest

from casp_keras import CaspError
from casp_keras.files.formats.records import OVERFLOWING, to_grid, to_lines

CELLS = ["", " ", "a", " b ", "é", '5" nail', '""', '"x;y"', '"a ""b"""', ' "c"', "\ufeffd", '"two\nlines"']
CELLS += ['"a\n1;2;3\n\r\nb"', "NA", "\\"]


def grid_of(text, width, is_spaced=False):
    dialect = {"delimiter": ";", "skipinitialspace": is_spaced}
    return to_grid(to_lines(text.encode()), dialect, width, 0, Path(__file__))


@pytest.mark.parametrize("width", [1, 2, 3])
@pytest.mark.parametrize("is_spaced", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_long_file_is_read_as_pythons_csv_reads_it(width, is_spaced, seed):
    rng = random.Random(seed)
    lines = [";".join(rng.choices(CELLS, k=rng.choice([width] * 5 + [0, 1, 4]))) for _ in range(1500)]
    text = "".join(line + rng.choice(["\n", "\r\n", "\r"]) for line in lines) + ";".join("z" * width)
    rows = csv.reader(io.StringIO(text, newline=""), delimiter=";", skipinitialspace=is_spaced)
    kept = {number: row for number, row in enumerate(rows) if len(row) == width or any(row)}
    cells, lengths = grid_of(text, width, is_spaced)
    assert cells.index.tolist() == list(kept)
    assert cells.to_numpy().tolist() == [(row + [""] * width)[:width] for row in kept.values()]
    assert lengths.tolist() == [OVERFLOWING if "".join(row[width:]).strip() else len(row) for row in kept.values()]


@pytest.mark.parametrize("bad", ['"a"b;c', 'a;"b'])
def test_bad_quotes_far_down_are_refused_by_their_row(bad):
    with pytest.raises(CaspError, match=r"Row 2002 .*quotes"):
        grid_of('"a\nb";c\n' + "a;b\n" * 2000 + f"{bad}\n" + "a;b\n" * 5, 2)
