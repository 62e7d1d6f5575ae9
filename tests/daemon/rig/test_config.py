import contextlib
import time

import pytest
from fesd.daemon.monitor.pipeline import Monitor
from fesd.daemon.rig.config import load
from fesd.protocol.errors import InputError
from hypothesis import given
from hypothesis import strategies as st

# As a user of format version 1 wrote it. It must load in every later release.
RIG = """\
version = 1
# widths in µs
[sources.daq]
driver = "ni-input"
device = "Dev1"
terminals = "differential"
rate_hz = 5000
[[sources.daq.goniometer]]
name = "flexion"
input = "ai5"
volts = [2.5, 4.75]
degrees = [0, 90]
[stimulator]
driver = "rehastim2"
port = "stimulator.tty"
[limits]
max_rate_hz = 25
max_charge_uC = 7.5
max_density_mA_cm2 = 2
max_on_s = 600
min_rest_s = 10
[[channels]]
name = "Streckmuskel-ä"
output = 1
electrode_cm2 = 9
intensity = "width"
current_mA = 20
max_width_us = 300
max_rise_us = 100
[[joints]]
name = "flexion"
min_deg = -60
max_deg = 60
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_rig_file_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "rig.toml").write_text(RIG, encoding, newline=newline)
    config = load(tmp_path / "rig.toml")
    (muscle,) = config.setup.muscles
    assert (muscle.name, muscle.unit, muscle.max_intensity, muscle.mA_per_unit) == (
        "Streckmuskel-ä",
        "us",
        300,
        0.1,
    )
    assert config.rig.recording.folder == tmp_path / "recordings"


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("version = 1", "version = 2", "version is 2"),
        ("version = 1", "", "version is missing"),
        ("max_on_s = 600", "", "limits.max_on_s is missing"),
        ("max_on_s", "max_on", "limits.max_on is not a known key, and limits.max_on_s is missing"),
        ("7.5", "7,5", "write decimals with a point"),
        ("7.5", "nan", "limits.max_charge_uC"),
        ("7.5", "inf", "limits.max_charge_uC"),
        ("7.5", "true", "limits.max_charge_uC"),
        ("7.5", "5.9", "6 µC a phase, above limits.max_charge_uC"),
        ("electrode_cm2 = 9", "electrode_cm2 = 1", "above limits.max_density_mA_cm2"),
        ("max_rate_hz = 25", "max_rate_hz = 20", "limits.max_rate_hz must be at least 24"),
        ("current_mA = 20", "current_mA = 21", "channels[0].current_mA is not a multiple"),
        ("current_mA = 20", "current_mA = -20", "channels[0].current_mA should be greater than 0"),
        ("current_mA = 20", "current_mA = 200", "channels[0].current_mA is above"),
        ("max_width_us = 300", "max_width_us = 600", "channels[0].max_width_us is outside"),
        ("max_rise_us = 100", "max_rise_us = 10", "channels[0].max_rise_us is below"),
        ("max_rise_us = 100", "", "max_rise_us is missing"),
        ("output = 1", "output = 9", "channels[0].output is 9"),
        ("output = 1", "output = 0", "channels[0].output"),
        ('"rehastim2"', '"rehastim"', "driver 'rehastim' is unknown"),
        ('port = "', 'prot = "', "stimulator.prot is not a known key"),
        ("[limits]", "pulse_rate_hz = 15\n[limits]", "whole multiple"),
        ("[limits]", "[loop]\nrate_hz = 100\n[limits]", "stimulator.pulse_rate_hz is above"),
        ("[limits]", "[probe]\nintervals_ms = [3]\n[limits]", "probe.intervals_ms goes below"),
        ("[limits]", "[monitor.ecg]\n[limits]", "monitor.ecg is not a known table"),
        (
            'name = "flexion"\nmin',
            'name = "elbow"\nmin',
            "joints[0].name is 'elbow', which no source measures",
        ),
        ("max_deg = 60", "max_deg = -70", "min_deg must be below max_deg"),
    ],
)
def test_a_wrong_rig_file_gets_one_sentence_that_names_the_key(tmp_path, old, new, words):
    with pytest.raises(InputError) as caught:
        Monitor(load(tmp_path / "rig.toml", RIG.replace(old, new)))
    assert words in str(caught.value)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    "text", ["#" * 300_000, "a = " + "[" * 100_000, "a" + ".a" * 100_000 + " = 1"], ids=len
)
def test_a_huge_or_deep_file_is_refused_quickly(tmp_path, text):
    (tmp_path / "rig.toml").write_text(text)
    start_s = time.process_time()
    with pytest.raises(InputError):
        load(tmp_path / "rig.toml")
    assert time.process_time() - start_s < 2


@given(st.integers(0, len(RIG)), st.integers(0, 12), st.text('01-.,e"[]{}= \nx', max_size=4))
def test_any_damage_is_an_input_error_or_a_rig_within_its_own_limits(tmp_path_factory, at, dropped, new):
    with contextlib.suppress(InputError):
        rig = load(tmp_path_factory.getbasetemp() / "rig.toml", RIG[:at] + new + RIG[at + dropped :]).rig
        assert all(c.top_mA * c.top_us <= 1000 * rig.limits.max_charge_uC for c in rig.channels)
