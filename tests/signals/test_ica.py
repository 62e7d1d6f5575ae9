import numpy as np
import pytest
from fesd.protocol.errors import InputError
from fesd.signals.units.ica import jutten_herault, rho, separate
from fesd.sim_hw.mixtures import MIXING, pulse_trains

MIXED = MIXING @ pulse_trains(periodic=False)


def test_rho_of_the_papers_printed_matrix_is_the_papers():
    printed = np.array([[0.88, -0.46, -0.30], [-0.22, 1.05, -0.21], [0.45, -1.02, 1.00]])
    assert rho(printed[::-1] * [[-2], [1], [3]], MIXING) == pytest.approx([0.93, 0.96, 0.92], abs=0.011)


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("width_ratio", [1.5, 4.25, 5.0])
def test_fastica_unmixes_the_papers_signals(width_ratio, periodic):
    assert rho(separate(MIXING @ pulse_trains(width_ratio, periodic)).unmixing, MIXING).min() >= 0.98


def test_jutten_herault_separates_two_sources():
    mixing = np.array([[1.0, 0.4], [0.3, 1.0]])
    sources = np.random.default_rng(0).uniform(-1, 1, (2, 2000))
    assert rho(jutten_herault(mixing @ sources)[0], mixing).min() > 0.98


def test_units_offsets_and_holes_do_not_change_the_sources():
    other = MIXED * [[1e-6], [1], [3e4]] + [[5], [-1e3], [0]]
    other[1, 100] = np.nan
    found, expected = separate(other).sources(other), separate(MIXED).sources(MIXED)
    assert np.isnan(found[:, 100]).all()
    assert np.delete(found, 100, axis=1) == pytest.approx(np.delete(expected, 100, axis=1), abs=0.01)


def test_sources_of_every_kind_come_back():
    rng, t = np.random.default_rng(1), np.arange(8000)
    sources = np.array(
        [np.sin(t / 7), np.sign(np.sin(t / 23.1)), t % 57, rng.laplace(size=8000), rng.normal(size=8000)]
    )
    mixed = rng.normal(size=(5, 5)) @ (sources / sources.std(axis=1)[:, None])
    result = separate(mixed)
    assert np.abs(np.corrcoef(sources, result.sources(mixed))[:5, 5:]).max(axis=1).min() > 0.99
    assert result.gaussian == 1


def test_more_channels_than_sources_are_refused_with_the_mend_which_works():
    wide = np.vstack((MIXED, MIXED[0] - MIXED[2])).astype(np.float32).astype(float)
    with pytest.raises(InputError, match=r"rank-deficient.*--sources 3"):
        separate(wide)
    result = separate(wide, sources=3)
    assert result.mixing @ result.sources(wide) + result.mean[:, None] == pytest.approx(wide, abs=1e-5)


@pytest.mark.parametrize(
    ("samples", "words"),
    [
        (MIXED[:, :50], "too short"),
        (0 * MIXED + 2, "silent"),
        (MIXED[:1], "2 to"),
        (MIXED * [[1], [0], [1]], "channel 1 is constant"),
    ],
)
def test_what_cannot_be_separated_is_named(samples, words):
    with pytest.raises(InputError, match=words):
        separate(samples)
