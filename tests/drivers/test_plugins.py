import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from fesd.daemon.rig.config import load
from fesd.drivers.registry import source_class, stimulator_class
from fesd.protocol.errors import InputError

EXAMPLE = Path(__file__).parents[2] / "examples" / "plugin"


def install(folder, name, groups):
    """Leave the metadata that an installer would."""
    info = folder / f"{name}-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
    lines = [[f"[{group}]", *(f"{k} = {v}" for k, v in points.items())] for group, points in groups.items()]
    (info / "entry_points.txt").write_text("\n".join(line for group in lines for line in group))


@pytest.fixture
def site(tmp_path, monkeypatch):
    project = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())["project"]
    install(tmp_path, "fesd_benchtop", project["entry-points"])
    (tmp_path / "fesd_benchtop.py").write_text((EXAMPLE / "fesd_benchtop.py").read_text())
    monkeypatch.syspath_prepend(tmp_path)
    return tmp_path


@pytest.mark.realtime
def test_the_example_passes_the_contract(site):
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", EXAMPLE / "test_benchtop.py"]
    environment = os.environ | {"PYTHONPATH": str(site), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, cwd=site)
    assert done.returncode == 0, done.stdout


def test_a_rig_file_names_a_plug_in_and_its_keys_are_checked(site):
    rig = 'version = 1\n[sources.knee]\ndriver = "benchtop-angle"\nport = "board"\njoint = "knee"\n'
    source = load(site / "rig.toml", rig).sources["knee"]
    assert (source.streams[0].channels, source.settings.port) == (("knee",), site / "board")
    with pytest.raises(InputError, match=r"sources\.knee\.jiont is not a known key"):
        load(site / "rig.toml", rig.replace("joint", "jiont"))


def test_an_unknown_driver_lists_built_in_and_installed_ones(site):
    with pytest.raises(InputError, match=r"benchtop-pulser.*rehastim2"):
        stimulator_class("rehastim")


def test_a_plug_in_cannot_take_over_a_built_in_name(site):
    install(site, "other", {"fesd.stimulators": {"p24": "fesd_benchtop:Pulser"}})
    assert stimulator_class("p24").__name__ == "P24"


@pytest.mark.parametrize(
    ("name", "target", "message"),
    [
        ("benchtop-angle", "elsewhere:Angle", "uninstall one"),
        ("x", "exploding:X", "does not load.*ZeroDivisionError"),
        ("x", "fesd_benchtop:Pulser", "not a subclass of Source"),
        ("x", "fesd.drivers.base:Source", "does not define close, open, read, Settings"),
    ],
)
def test_a_broken_plug_in_is_named(site, name, target, message):
    (site / "exploding.py").write_text("1 / 0")
    install(site, "other", {"fesd.sources": {name: target}})
    with pytest.raises(InputError, match=message):
        source_class(name)
