import numpy as np
import pytest
from fesd.drivers import playback
from fesd.drivers.base import DeviceError
from fesd.drivers.registry import source_class
from fesd.protocol.errors import InputError

KEYS = {"names": ["ECR", "FCU"], "unit": "mV", "rate_hz": 1000}
VALUES = np.arange(500.0).reshape(2, 250)


class Clock:
    now_s = 50.0

    def monotonic(self):
        return self.now_s

    def sleep(self, duration_s):
        assert duration_s <= 0.05
        self.now_s += duration_s + 1e-4


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(playback, "time", clock := Clock())
    return clock


@pytest.fixture
def source(tmp_path):
    def build(values=VALUES, **keys):
        np.savez(tmp_path / "a.npz", emg=values, fs=1000, units="mV")
        driver = source_class("file")
        return driver(driver.Settings.model_validate({"path": "a.npz", **keys}, context={"folder": tmp_path}))

    return build


def play(source, clock, duration_s):
    frames, end_s = [], clock.now_s + duration_s
    while clock.now_s < end_s:
        for frame in source.read():
            assert frame.end_s <= clock.now_s + 1e-9
            frames.append(frame)
    return frames


def test_a_file_plays_at_its_rate_and_starts_again_without_losing_a_sample_to_a_stall(source, clock):
    played = source(**KEYS)
    played.open()
    frames = play(played, clock, 0.2)
    clock.now_s += 0.3
    frames += play(played, clock, 0.2)
    data = np.hstack([frame.data for frame in frames])
    assert data.shape[1] == pytest.approx(1000 * (clock.now_s - 50), abs=1)
    np.testing.assert_array_equal(data, np.tile(VALUES, 3)[:, : data.shape[1]])
    assert [frame.t_s for frame in frames if not frame.first_sample] == pytest.approx([50, 50.25, 50.5])


def test_missing_samples_make_their_frame_invalid(source, clock):
    played = source(np.where(VALUES == 105, np.nan, VALUES), **KEYS)
    played.open()
    assert [frame.first_sample // 10 for frame in play(played, clock, 0.2) if not frame.valid] == [10]


def test_angles_from_a_file_need_the_rig_files_consent_and_then_draw_a_warning(source):
    with pytest.raises(InputError, match="replaces_sensor = true"):
        source(**KEYS, topic="angles")
    assert source(**KEYS, topic="angles", replaces_sensor=True).check()[1].status == "warning"


def test_missing_keys_are_spelt_out_from_the_file(source):
    with pytest.raises(InputError, match=r'names = \["emg_0", "emg_1"\] and unit = "mV" and rate_hz = 1000'):
        source()


def test_a_unit_changes_only_by_a_stated_scale(source, clock):
    played = source(**KEYS | {"unit": "uV"}, scale=1000)
    played.open()
    assert played.read()[0].data[:, 1].tolist() == [1000, 251_000]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"unit": "uV"}, "set scale"),
        ({"rate_hz": 2000}, "mend rate_hz"),
        ({"names": ["ECR"]}, "2 channels for 1 names"),
        ({"path": "gone.npz"}, "No such file"),
    ],
)
def test_a_file_that_does_not_fit_its_keys_does_not_play(source, keys, message):
    played = source(**KEYS | keys)
    assert played.check()[0].status == "error"
    with pytest.raises(DeviceError, match=message):
        played.open()
