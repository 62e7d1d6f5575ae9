from pathlib import Path

import pytest
from fesd.app.terminal.output_files import check_outputs
from fesd.protocol.errors import InputError


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in.csv").write_text("1\n")
    Path("hard.csv").hardlink_to("in.csv")
    Path("soft.csv").symlink_to("in.csv")
    Path("earlier.csv").write_text("2\n")


@pytest.mark.parametrize(
    ("figure", "table", "words"),
    [
        ("a.png", "in.csv", "is an input"),
        ("a.png", "hard.csv", "is an input"),
        ("a.png", "soft.csv", "is an input"),
        ("a.png", "a.png", "another output"),
        ("a.gif", "a.csv", "must end in"),
        ("a.png", ".", "Cannot write"),
        ("absent/a.png", "a.csv", "Cannot write"),
        ("a.png", "in.csv/a.csv", "Cannot write"),
    ],
)
def test_an_output_that_would_be_lost_or_lose_another_file_is_refused(figure, table, words):
    with pytest.raises(InputError, match=words):
        check_outputs([Path("in.csv")], Path(figure), Path(table))


def test_a_new_file_an_earlier_output_and_a_device_pass_untouched():
    check_outputs([Path("in.csv"), None], Path("a.PNG"), Path("earlier.csv"), Path("/dev/null"), None)
    assert not Path("a.PNG").exists()
    assert Path("earlier.csv").read_text() == "2\n"
