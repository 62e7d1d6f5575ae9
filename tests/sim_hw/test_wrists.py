import sys

import numpy as np
import pytest
from fesd.protocol.errors import InputError
from fesd.sim_hw.limbs import make_limb


def settle(limb, currents, duration_s=1.5):
    angles = [limb.step(np.array(currents, dtype=float), 0.05) for _ in range(round(duration_s / 0.05))]
    return np.mean(angles[-5:], axis=0)


@pytest.fixture(params=["wrist", "myosim"])
def name(request, tmp_path, monkeypatch):
    if request.param == "myosim":
        pytest.importorskip("myo_sim")
    monkeypatch.chdir(tmp_path)
    yield request.param
    assert not list(tmp_path.iterdir())


def test_each_muscle_moves_the_hand_its_anatomical_way(name):
    signs = [np.sign(settle(make_limb(name, 1), 14 * row)).tolist() for row in np.eye(4)]
    assert signs == [[-1, 1], [-1, -1], [1, 1], [1, -1]]


def test_nothing_moves_below_threshold_and_a_level_hand_droops(name):
    assert np.abs(settle(make_limb(name), [5] * 4)).max() < 1
    # 0.14 to 0.3 N m of weight on 0.8 to 1.5 N m/rad.
    assert 4 < settle(make_limb(f"{name}-horizontal"), [0] * 4)[0] < 22


def test_a_seed_gives_one_limb_and_another_seed_another(name):
    first, again, other = (settle(make_limb(name, seed), [14, 0, 0, 0], 0.5) for seed in (3, 3, 4))
    assert np.array_equal(first, again)
    assert np.abs(first - other).max() > 0.5


def test_the_variants_differ_as_their_names_say():
    def flexion(name, current_mA):
        return settle(make_limb(name), [0, 0, current_mA, 0])[0]

    assert flexion("wrist-steep", 11) > 2 * flexion("wrist", 11)
    assert flexion("wrist-small", 25) < 0.5 * flexion("wrist", 25)
    plain, loaded = (settle(make_limb(name), [1, 1, 0, 0], 9)[0] for name in ("wrist", "wrist-loaded"))
    assert 3 < loaded - plain < 7


def test_a_muscle_tires_and_recovers():
    limb = make_limb("wrist")
    fresh, tired = settle(limb, [0, 0, 18, 0])[0], settle(limb, [0, 0, 18, 0], 90)[0]
    for _ in range(30):
        limb.step(np.zeros(4), 5.0)
    assert tired < 0.85 * fresh
    assert settle(limb, [0, 0, 18, 0])[0] > 1.08 * tired


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("muscles=('a',), joints=('j',), max_mA=9", "has no `step`"),
        ("muscles='ab', joints=('j',), max_mA=9, step=0", "`muscles` as a tuple"),
        ("muscles=('a',), joints=('j',), max_mA=(1, 2), step=0", "`max_mA` as a number"),
        ("muscles=('a',), joints=('j',), max_mA=9, step=0, ranges_deg=[(5, 1)]", "`ranges_deg`"),
        ("broken=1 / 0", "does not load: ZeroDivisionError"),
    ],
)
def test_a_labs_own_limb_is_checked(tmp_path, monkeypatch, keys, words):
    (tmp_path / "lab.py").write_text(f"import types\ndef make(seed): return types.SimpleNamespace({keys})")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    sys.modules.pop("lab", None)
    with pytest.raises(InputError, match=words):
        make_limb("lab:make")
