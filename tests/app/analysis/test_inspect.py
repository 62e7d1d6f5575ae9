import json
from pathlib import Path

import pytest
from fesd.app.cli import run

RECORDING = Path(__file__).parents[2] / "records" / "fixtures" / "version1.mcap"


@pytest.fixture
def fesd(capsys):
    def call(*arguments):
        with pytest.raises(SystemExit) as ended:
            run([str(argument) for argument in arguments])
        return ended.value.code, capsys.readouterr().out

    return call


def test_inspect_lists_channels_and_asks_for_an_unknown_rate(fesd, tmp_path):
    (tmp_path / "a.csv").write_text("[red]calf (mV)\n1\n3\nnan\n1\n3\n")
    status, text = fesd("inspect", tmp_path / "a.csv", "--json", "--rate", 250)
    wanted = {"name": "[red]calf", "rate_hz": 250, "unit": "mV", "samples": 4, "missing": 1, "sd": 1}
    assert status == 0
    assert json.loads(text)["channels"][0].items() >= wanted.items()
    _, text = fesd("inspect", tmp_path / "a.csv")
    assert "[red]calf" in text and "--rate" in text


def test_an_export_opens_with_inspect_and_is_not_overwritten(fesd, tmp_path):
    out = tmp_path / "out.h5"
    status, text = fesd("export", RECORDING, "--to", out, "--json")
    assert (status, json.loads(text)["files"], json.loads(text)["gaps"]) == (0, [str(out)], 1)
    channels = json.loads(fesd("inspect", out, "--json")[1])["channels"]
    assert [(c["name"], c["samples"], c["missing"]) for c in channels] == [
        ("emg: ECR", 8, 4),
        ("emg: FCU", 8, 4),
    ]
    assert fesd("export", RECORDING, "--to", out)[0] == 2
    assert fesd("inspect", tmp_path / "none.csv")[0] == 2
