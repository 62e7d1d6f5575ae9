import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from fesd.app.cli import run


@pytest.fixture
def fesd(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(line):
        with pytest.raises(SystemExit) as ending:
            run([*line.split(), "--json"])
        return ending.value.code, json.loads(capsys.readouterr().out)

    return call


def test_the_trace_bears_out_the_err_and_the_circle(fesd):
    status, result = fesd("simulate --short --period 4 --cycles 1 --trace t.csv --figure f.png")
    trace = np.genfromtxt("t.csv", delimiter=",", names=True)
    assert (status, len(trace), trace.dtype.names[-1]) == (0, 180, "intensity_3")
    trace = trace[trace["t_s"] >= 5]
    target, angle = (trace[f"{kind}_0"] + 1j * trace[f"{kind}_1"] for kind in ("target", "angle"))
    assert target == pytest.approx(20 * np.exp(2j * np.pi * (trace["t_s"] - 5) / 4), abs=1e-6)
    assert result["err_cm"] == pytest.approx(18.2 * np.radians(np.abs(target - angle)).mean(), rel=0.03)
    assert Path("f.png").read_bytes().startswith(b"\x89PNG")


def test_follows_a_file_and_never_overwrites_it(fesd):
    Path("p.csv").write_text("t_s,deviation,flexion\n0,5,-10\n1,5,-10\n")
    assert fesd("simulate --short --target p.csv --trace p.csv")[0] == 2
    assert fesd("simulate --short --target p.csv --trace t.csv")[0] == 0
    assert np.loadtxt("t.csv", delimiter=",", skiprows=1)[-1, 1:5] == pytest.approx([-10, 5, -10, 5], abs=1)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("simulate --radius 0", "--radius should be greater than 0"),
        ("simulate --period nan", "--period should be a finite number"),
        ("simulate --target cirlce", "give circle"),
        ("simulate --target hold --angles 1,x", "--angles takes numbers"),
        ("simulate --duration 3", "does not apply to --target circle"),
        ("simulate --controller lqr", "the choices are pid"),
        ("simulate --limb foot", "one of wrist"),
        ("simulate --figure f.gif", "must end in .png"),
        ("simulate --trace nowhere/t.csv", "a folder that exists"),
        ("compare --seeds 9-3", "--seeds takes"),
    ],
)
def test_bad_flags_get_a_sentence(fesd, line, words):
    status, result = fesd(line)
    assert status == 2
    assert words in result["error"]


def test_compare_gives_the_medians_of_what_simulate_gives(fesd):
    task = "--short --period 3 --cycles 1"
    status, result = fesd(
        f"compare {task} --controller pid --controller feedforward --seeds 1-2 --jobs 2 --csv c.csv --figure c.svg"
    )
    alone = fesd(f"simulate {task} --controller feedforward --seed 2")[1]
    assert (status, result["runs"][3]["err_cm"]) == (0, alone["err_cm"])
    assert result["summary"][0]["err_cm"] == pytest.approx(
        np.mean([r["err_cm"] for r in result["runs"][::2]])
    )
    assert len(Path("c.csv").read_text().splitlines()) == 5
    assert "<svg" in Path("c.svg").read_text()


@pytest.mark.realtime
def test_the_direct_control_example_reaches_its_target(fesd_rig, capsys):
    example = runpy.run_path(str(Path(__file__).parents[3] / "examples" / "direct_control.py"))
    example["main"](str(fesd_rig.rig_file), 3)
    assert float(capsys.readouterr().out.split()[-1].rstrip("°")) < 4
