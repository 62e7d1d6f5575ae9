import contextlib

import numpy as np
import pytest
from fesd.protocol.errors import InputError
from fesd.protocol.frames import Frame, decode, decode_json, encode, encode_json
from fesd.protocol.gaps import GapCounter
from hypothesis import given
from hypothesis import strategies as st

# Written out from docs/protocol.md: 2 rows of 2 columns, frame 7, sample 350, at 1.5 s and 5 kHz.
WIRE = bytes.fromhex(
    "656d6700 01 01 0200 02000000 0700000000000000 5e01000000000000 000000000000f83f 000000000088b340"
    "0000803f 00000040 000040c0 0000003f"
)


def test_a_frame_has_the_documented_bytes():
    frame = Frame("emg", np.array([[1, 2], [-3, 0.5]], order="F"), 1.5, 5000.0, 350, True, 7)
    assert encode(frame) == WIRE
    again = decode(WIRE)
    assert again._replace(data=None) == frame._replace(data=None)
    assert again.data.tolist() == [[1, 2], [-3, 0.5]]
    assert again.end_s == 1.5002


@pytest.mark.parametrize("length", range(0, len(WIRE), 3))
def test_a_cut_frame_is_refused(length):
    with pytest.raises(InputError):
        decode(WIRE[:length])


def test_a_later_version_is_refused_by_name():
    with pytest.raises(InputError, match="version 2"):
        decode(WIRE[:4] + b"\2" + WIRE[5:])


@given(st.integers(0, len(WIRE)), st.binary(max_size=8), st.integers(0, 8))
def test_a_damaged_frame_is_refused_or_has_the_size_that_it_declares(at, new, dropped):
    message = WIRE[:at] + new + WIRE[at + dropped :]
    with contextlib.suppress(InputError):
        assert decode(message).data.nbytes == len(message) - message.index(0) - 41


def test_json_frames_hold_valid_json_and_exact_floats():
    assert decode_json(encode_json("step", {"a": [float("nan"), 0.1 + 0.2]})) == {"a": [None, 0.1 + 0.2]}


def test_gaps_and_restarts_are_counted_per_topic():
    gaps = GapCounter()
    lost = [gaps.see(*frame) for frame in [("a", 5), ("b", 0), ("a", 6), ("a", 9), ("a", 2), ("b", 1)]]
    assert (lost, gaps.lost, gaps.restarts) == ([0, 0, 0, 2, 2, 0], 4, 1)
