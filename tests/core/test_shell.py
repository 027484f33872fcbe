import shlex
import sys

import pytest

from casp_keras.core.shell import quote


def test_a_posix_shell_gets_the_words_back(monkeypatch):
    monkeypatch.setattr(sys, "platform", "linux")
    words = ["casp", "Patient's slot", "status=$ Coding done,> Checked out", 'a "b"', ""]
    assert shlex.split(quote(*words)) == words


@pytest.mark.parametrize(
    ("word", "typed"),
    [
        (r"C:\logs\may.csv", r"C:\logs\may.csv"),
        ("Patient's slot", '"Patient\'s slot"'),
        ("Date,Room", '"Date,Room"'),
        ("A&E", '"A&E"'),
        ('3" pipe', '"3"" pipe"'),
        ("my logs\\", '"my logs\\\\"'),
    ],
)
def test_windows_gets_double_quotes(word, typed, monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert quote(word) == typed
