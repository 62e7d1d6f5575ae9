import os
from pathlib import Path

import pytest
from fesd.drivers import serial_line
from fesd.drivers.base import DeviceError
from fesd.drivers.serial_line import SerialLine, Wire


@pytest.fixture
def ends():
    master, slave = os.openpty()
    line = SerialLine("box", Path(os.ttyname(slave)), Wire(460_800, parity="E"))
    line.open()
    yield line, master
    line.close()
    os.close(master)
    os.close(slave)


@pytest.mark.timeout(10)
def test_a_write_that_nobody_takes_fails_instead_of_hanging(ends):
    with pytest.raises(DeviceError, match=r"took only \d+ of 1000000 bytes"):
        ends[0].write(bytes(1_000_000))


def test_a_partial_write_is_carried_on(ends, monkeypatch):
    line, master = ends
    whole = os.write
    with monkeypatch.context() as patch:
        patch.setattr(os, "write", lambda descriptor, data: whole(descriptor, data[:3]))
        line.write(b"0123456789", timeout_s=5)
    received = b""
    while len(received) < 10:
        received += os.read(master, 100)
    assert received == b"0123456789"


def test_a_read_takes_all_that_has_arrived(ends):
    line, master = ends
    os.write(master, bytes(3000))
    assert len(line.read(5) + line.read(0.05)) == 3000


def test_a_port_has_one_owner_and_opens_again_with_parity(ends):
    line, _ = ends
    second = SerialLine("box", line.path, line.wire)
    with pytest.raises(DeviceError, match="in use"):
        second.open()
    line.close()
    second.open()
    second.close()


def test_check_names_a_missing_port_a_plain_file_and_a_closed_one(tmp_path, ends, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(os, "access", lambda *_: False)
    cases = {tmp_path / "no": "does not exist", tmp_path / "file": "not a serial port", ends[0].path: "group"}
    for path, message in cases.items():
        [finding] = SerialLine("box", path, Wire(9600)).check()
        assert finding.status == "error"
        assert message in finding.text


@pytest.mark.parametrize(("latency_ms", "status"), [(16, "warning"), (1, "ok")])
def test_check_reads_the_usb_latency_timer(tmp_path, ends, monkeypatch, latency_ms, status):
    monkeypatch.setattr(serial_line, "USB_SERIAL", tmp_path)
    (tmp_path / ends[0].path.name).mkdir()
    (tmp_path / ends[0].path.name / "latency_timer").write_text(f"{latency_ms}\n")
    finding = ends[0].check()[-1]
    assert (finding.status, f"is {latency_ms} ms" in finding.text) == (status, True)
