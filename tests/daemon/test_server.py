import contextlib
import json

import pytest
from fesd.daemon.server import Throttle, parse
from fesd.protocol.errors import InputError
from hypothesis import given
from hypothesis import strategies as st

WORDS = st.sampled_from(
    ["op", "start", "task", "kind", "track", "direct", "update", "token", "stop", "target", "shape"]
)
JSON = st.recursive(
    st.none() | st.floats() | st.integers() | WORDS,
    lambda inner: st.lists(inner) | st.dictionaries(WORDS, inner),
)


@given(st.binary() | JSON.map(lambda value: json.dumps(value).encode()))
def test_any_bytes_are_a_command_or_an_input_error(raw):
    with contextlib.suppress(InputError):
        assert parse(raw).op == json.loads(raw)["op"]


@pytest.mark.parametrize(
    ("raw", "words"),
    [
        (b"[" * 100_000, "wrong"),
        (b" " * (1024 * 1024 + 1), "1024 KiB"),
        (
            b'{"op": "start", "task": {"kind": "direct", "max_current_mA": 99}}',
            "max_current_mA is not a known key",
        ),
        (b'{"op": "start", "task": {"kind": "constant", "intensities": [NaN], "duration_s": 1}}', "finite"),
        (b'{"op": "launch"}', "'launch'"),
    ],
    ids=["nested", "long", "limit", "nan", "unknown"],
)
def test_a_refusal_names_the_cause(raw, words):
    with pytest.raises(InputError, match=words):
        parse(raw)


def test_a_flood_is_cut_to_the_stated_rate_and_costs_other_clients_nothing():
    throttle = Throttle()
    allowed = [throttle.allows(b"flood", 20, step / 10_000) for step in range(30_000)]
    assert sum(allowed[-10_000:]) == pytest.approx(1000, abs=2)
    assert throttle.allows(b"other", 1024 * 1024, 3.0)
    assert not throttle.allows(b"other", 1024 * 1024, 3.1)
