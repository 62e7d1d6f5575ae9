"""liblsl multicasts, so whatever loads it is in `isolated.py`, which runs in a network namespace."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from fesd.drivers.lsl import LslSettings, LslSource
from fesd.protocol.errors import InputError

UNSHARE = ["unshare", "--map-root-user", "--net"]
KEYS = {"name": "amp", "names": ["a", "b"], "unit": "mV", "rate_hz": 1000}


@pytest.mark.realtime
def test_sources_and_outlets_work_in_a_namespace_with_only_loopback():
    if not shutil.which("unshare") or subprocess.run([*UNSHARE, "true"], capture_output=True).returncode:
        pytest.skip("no network namespace can be made here")
    inner = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        Path(__file__).with_name("isolated.py"),
    ]
    done = subprocess.run([*UNSHARE, *inner], capture_output=True, text=True)
    if done.returncode == pytest.ExitCode.NO_TESTS_COLLECTED:
        pytest.skip("a new network namespace has more than loopback here")
    assert done.returncode == 0, done.stdout + done.stderr


def test_checking_a_rig_file_or_asking_for_help_does_not_load_liblsl():
    script = f"""
import sys
import fesd.app.commands.lsl
from fesd.drivers.lsl import LslSettings, LslSource
sys.meta_path.insert(0, type("Guard", (), dict(find_spec=lambda name, *_: Spec if name == "pylsl" else None)))
Spec = type("Spec", (), {{}})
LslSource(LslSettings(**{KEYS})).close()
assert "pylsl" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"name": None}, "name, type or source_id"),
        ({"names": ["a", "a"]}, "names must differ"),
        ({"channels": [0]}, "channels must"),
        ({"rate_hz": 0, "topic": "angles"}, "rate_hz must be above 0"),
        ({"markers": ["go"]}, "rate_hz must be 0"),
        ({"rate_hz": 1e7}, "values a second"),
        ({"scale": 0.0}, "scale"),
    ],
)
def test_settings_that_cannot_work_are_refused_by_key(keys, named):
    with pytest.raises(InputError, match=named):
        LslSource(LslSettings(**KEYS | keys))
