"""The real console, offscreen, against the emulator and the daemon."""

import ctypes
import subprocess
import sys
import time
from functools import partial

import pytest

pytest.importorskip("pyqtgraph", exc_type=ImportError)

from fesd.app.console.main_window import Console
from fesd.app.console.theme import application
from fesd.app.running_rig import RunningRig
from fesd.client import Constant, FesdError
from PySide6.QtCore import QEvent, QEventLoop, QPointF, Qt, QTimer
from PySide6.QtTest import QTest

pytestmark = pytest.mark.realtime

# At 20 mA it has moved 30° from its rest at -20°.
LIMB = """
import numpy as np

class Limb:
    muscles, joints, max_mA, ranges_deg = ("<b>biceps",), ("elbow",), 30.0, [(-60, 60)]

    def __init__(self, seed):
        self.rng, self.moved = np.random.default_rng(seed), 0.0

    def step(self, currents_mA, dt):
        self.moved += (2.0 * max(currents_mA[0] - 5, 0) - self.moved) * (1 - np.exp(-dt / 0.12))
        return self.moved - 20 + self.rng.normal(0, 0.05, 1)
"""


@pytest.fixture(scope="module")
def rig(tmp_path_factory, patient):
    folder = tmp_path_factory.mktemp("console")
    (folder / "quick_limb.py").write_text(LIMB)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.setenv("QT_QPA_PLATFORM", "offscreen")
        with RunningRig(
            folder, partial(patient, owner_silence_s=0.1), limb="quick_limb:Limb", uncalibrated=True
        ) as running:
            yield running


@pytest.fixture
def console(rig):
    """Not yet shown, which spares the painting where a test does not look."""
    app = application()
    rig.client.reset()
    window = Console(rig.rig_file)
    until(lambda: window.panel and window.panel.test.start.isEnabled())
    yield window
    window.close()
    window.deleteLater()
    app.sendPostedEvents(None, QEvent.Type.DeferredDelete)


def spin(duration_s):
    loop = QEventLoop()
    QTimer.singleShot(round(1000 * duration_s), loop.quit)
    loop.exec()


def until(condition, timeout_s=20.0):
    end_s = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < end_s
        spin(0.02)


def click(button):
    until(button.isEnabled)
    QTest.mouseClick(button, Qt.MouseButton.LeftButton)


def says(console, headline):
    until(lambda: console.banner.headline.text() == headline)
    return console.banner.detail.text()


def begin_bursts(console, rig):
    count = len(rig.pulses())
    click(console.panel.test.start)
    click(console.panel.test.buttons["+"])
    until(lambda: len(rig.pulses()) > count)
    return count


def assert_no_more_pulses(rig):
    spin(0.2)
    count = len(rig.pulses())
    spin(0.3)
    assert len(rig.pulses()) == count


def test_an_operator_calibrates_tracks_stops_meets_a_fault_and_resets(console, rig):
    console.resize(1366, 768)
    console.show()
    panel = console.panel
    assert not panel.track.start.isEnabled()

    panel.pages.setCurrentWidget(panel.calibrate)
    panel.calibrate.short.setChecked(True)
    click(panel.calibrate.start)
    says(console, "Calibration: output on")
    until(lambda: "<b>biceps: rising ramp" in console.banner.detail.text())
    until(lambda: panel.curves.isVisible() and panel.curves.charts, 60)
    assert panel.curves.charts[0].title.text().startswith("<b>biceps")
    assert "negative elbow is out of reach" in panel.curves.verdict.toPlainText()

    panel.pages.setCurrentWidget(panel.track)
    panel.track.shape.setCurrentText("Mouse")
    click(panel.track.start)
    until(lambda: "Click or drag" in console.banner.detail.text())
    plane = panel.live.plane
    place = plane.plot.mapFromScene(plane.box.mapViewToScene(QPointF(10, 0)))
    QTest.mouseClick(plane.plot.viewport(), Qt.MouseButton.LeftButton, pos=place)
    until(lambda: abs(plane.path.xData[0] - 10) < 1.5)
    assert panel.meters.levels[0] == pytest.approx(20, abs=3)
    assert rig.pulses()[-1].current_mA == pytest.approx(20, abs=3)
    until(lambda: len(panel.live.m_waves.curves[0].xData))

    console.mark_text.setText("<b>=1+1")
    click(console.mark)
    until(lambda: "Mark: <b>=1+1" in console.log.toPlainText())
    panel.track.controller.setCurrentText("feedforward")
    click(panel.track.switch)
    spin(0.3)
    QTest.keyClick(console, Qt.Key.Key_Space)
    until(lambda: "was stopped. feedforward: err" in console.log.toPlainText())
    assert f"{rig.client.status().pulses.asked} pulses" in console.log.toPlainText()
    says(console, "Stopped: output off")
    assert_no_more_pulses(rig)
    click(console.banner.reset)

    panel.track.shape.setCurrentText("Circle")
    panel.track.numbers["radius_deg"].setValue(70)
    click(panel.track.start)
    until(lambda: "must stay between -60° and 60°" in console.banner.detail.text())
    panel.track.numbers["radius_deg"].setValue(10)
    click(panel.track.start)
    until(lambda: panel.meters.levels[0])
    rig.inject("jump")
    assert "elbow" in says(console, "Fault: output off")
    assert not panel.track.start.isEnabled()

    rig.undo()
    click(console.banner.reset)
    says(console, "Ready: output off")
    assert_no_more_pulses(rig)
    assert rig.client.status().state == "idle"


def test_a_slow_paint_costs_the_run_nothing_and_a_freeze_ends_it(console, rig):
    count = begin_bursts(console, rig)
    assert rig.pulses()[count].current_mA == pytest.approx(30 / 40, abs=0.02)
    # Through PyDLL a call keeps the interpreter's lock, as Qt's painting does. The daemon allows 0.1 s.
    freeze = ctypes.PyDLL(None).usleep
    freeze(200_000)
    spin(0.1)
    before = rig.client.status()
    assert before.state == "active"
    freeze(1_500_000)
    after = rig.client.status()
    assert after.fault_name == "owner_gone"
    assert after.timing.ticks > before.timing.ticks
    # A loop that waited for the console would have missed 30.
    assert after.timing.missed_ticks - before.timing.missed_ticks < 10
    assert "frozen" in says(console, "Fault: output off")


def test_closing_stops_the_consoles_own_run_without_a_fault(console, rig):
    begin_bursts(console, rig)
    console.close()
    assert rig.client.status().state == "idle"
    assert_no_more_pulses(rig)


def test_another_clients_run_yields_to_the_stop_button_but_outlives_the_window(console, rig):
    task = Constant(intensities=(2.0,), duration_s=60)
    with rig.client.start(task) as run:
        says(console, "Constant stimulation: output on, for another client")
        assert not console.panel.test.start.isEnabled()
        click(console.stop)
        until(lambda: not run.active)
        assert run.status.outcome == "stopped"
    with pytest.raises(FesdError, match="latched"):
        rig.client.start(task)
    rig.client.reset()
    with rig.client.start(task) as run:
        console.close()
        spin(0.3)
        assert rig.client.status().run.id == run.status.id


def test_an_operator_opens_a_visit_finds_a_limit_and_is_told_why_a_reset_is_refused(console, rig):
    console.panel.visit.code.setText("P07")
    click(console.panel.visit.start)
    until(lambda: "P07" in console.banner.person.text() and "Test <b>biceps" in console.banner.detail.text())
    begin_bursts(console, rig)
    click(console.panel.test.buttons["c"])
    until(lambda: console.panel.visit.high.value() == 0.75)
    assert rig.client.status().channels[0].comfort_limit == 0.75

    rig.inject("emergency_switch")
    says(console, "Fault: output off")
    spin(0.1)
    click(console.banner.reset)
    until(lambda: "The reset was refused. The emergency switch is pressed" in console.banner.detail.text())
    rig.undo()
    until(lambda: not rig.client.status().waiting_for)
    click(console.panel.visit.end)
    until(lambda: console.banner.person.text() == "No visit")


def test_the_console_tells_of_a_lost_daemon_and_works_with_the_next(console, rig):
    begin_bursts(console, rig)
    rig.daemon.terminate()
    assert "fesd run" in says(console, "No daemon answers")
    assert not console.panel.test.start.isEnabled()
    assert console.panel.meters.levels == [None]
    rig.daemon.wait()
    with subprocess.Popen([sys.executable, "-m", "fesd.app.entry", "run", rig.rig_file]) as daemon:
        try:
            says(console, "Ready: output off")
            assert "The daemon has restarted." in console.log.toPlainText()
            begin_bursts(console, rig)
            until(lambda: console.panel.meters.levels[0] is not None)
        finally:
            daemon.terminate()
