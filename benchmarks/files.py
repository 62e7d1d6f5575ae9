"""Peak memory and CPU time of `fesd inspect` in each format, and of `fesd export`, on an hour of noise.

python benchmarks/files.py [--minutes 60] [NAME...]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

RATE_HZ, CHANNELS, FRAME = 5000, 2, 50
READ = ("plain.npz", "packed.npz", "a.mat", "a.h5", "a.tdms", "a.edf", "a.wav", "a.c3d", "a.csv", "a.mcap")
EXPORTS = ("export.bdf", "export.h5", "export.csv")


def make(path: Path, minutes: float) -> None:
    """Runs in a process of its own, since a child starts with its parent's peak memory."""
    import edfio
    import h5py
    import nptdms
    import numpy as np
    import scipy.io
    import scipy.io.wavfile

    data = np.random.default_rng(0).normal(size=(CHANNELS, round(60 * minutes * RATE_HZ))).round(3)
    seconds = np.array_split(data, data.shape[1] // RATE_HZ, axis=1)
    match path.suffix:
        case ".npz":
            (np.savez if path.stem == "plain" else np.savez_compressed)(path, emg=data, fs=RATE_HZ)
        case ".mat":
            scipy.io.savemat(path, {"emg": data.T, "fs": RATE_HZ})
        case ".h5":
            with h5py.File(path, "w") as file:
                file["emg"], file["fs"] = data, RATE_HZ
        case ".tdms":
            with nptdms.TdmsWriter(path) as writer:
                timing = {"wf_increment": 1 / RATE_HZ}
                for rows in seconds:
                    writer.write_segment(
                        [nptdms.ChannelObject("a", str(n), x, timing) for n, x in enumerate(rows)]
                    )
        case ".edf":
            edfio.Edf([edfio.EdfSignal(row, RATE_HZ) for row in data]).write(path)
        case ".wav":
            scipy.io.wavfile.write(path, RATE_HZ, data.T.astype(np.float32))
        case ".c3d":
            import ezc3d

            c3d, frame_hz = ezc3d.c3d(), 10
            for group, rate_hz, labels in (("POINT", frame_hz, ["heel"]), ("ANALOG", RATE_HZ, ["a", "b"])):
                c3d["parameters"][group]["RATE"]["value"] = [rate_hz]
                c3d["parameters"][group]["LABELS"]["value"] = labels
            c3d["data"]["points"], c3d["data"]["analogs"] = np.ones((4, 1, frame_hz)), seconds[0][None]
            c3d.write(str(path))
            # ezc3d needs gigabytes to write an hour, so a second of its frames is repeated.
            raw = path.read_bytes()
            start, size = (
                512 * (int.from_bytes(raw[16:18], "little") - 1),
                4 * (4 * frame_hz + CHANNELS * RATE_HZ),
            )
            last = (frame_hz * len(seconds)).to_bytes(2, "little")
            path.write_bytes(raw[:8] + last + raw[10:start] + raw[start : start + size] * len(seconds))
        case ".csv":
            with path.open("w") as text:
                text.write("t_s,a (mV),b (mV)\n")
                for second, rows in enumerate(seconds):
                    table = np.column_stack((second + np.arange(RATE_HZ) / RATE_HZ, rows.T))
                    text.write("%.4f,%.3f,%.3f\n" * RATE_HZ % tuple(table.ravel().tolist()))
        case _:
            from fesd.protocol.frames import Frame, encode
            from fesd.records.recording.writer import RecordingWriter

            stream = {"topic": "emg", "channels": ["a", "b"], "units": ["mV", "mV"], "rate_hz": RATE_HZ}
            recording = RecordingWriter(path.parent, {"streams": [stream]}, 10**9)
            for first in range(0, data.shape[1], FRAME):
                frame = Frame("emg", data[:, first : first + FRAME], first / RATE_HZ, RATE_HZ, first)
                recording.write("emg", encode(frame), frame.t_s)
            recording.close()
            recording.path.rename(path)


def measure(label: str, file: Path, *arguments: str) -> None:
    fesd = Path(sys.executable).with_name("fesd")
    with tempfile.TemporaryFile() as output:
        child = subprocess.Popen([fesd, *arguments, "--json"], stdout=output)
        _, status, usage = os.wait4(child.pid, 0)
        output.seek(0)
        result = json.load(output)
    if status:
        sys.exit(f"{label}: {result}")
    found = f"{c['samples']} samples, SD {c['sd']:.3f}" if (c := result.get("channels", [None])[0]) else ""
    size_MB, cpu_s = file.stat().st_size / 1e6, usage.ru_utime + usage.ru_stime
    print(
        f"{label:20}{size_MB:6.0f} MB file{usage.ru_maxrss / 1e3:6.0f} MB peak{cpu_s:7.1f} s  {found}",
        flush=True,
    )


def writer_load(folder: Path, seconds: int = 60) -> None:
    """64 channels at 10 kHz in 10 ms frames, flushed every 40 ms."""
    from fesd.records.recording.writer import RecordingWriter

    recording, message = RecordingWriter(folder, {}, 10**8), b"emg\0\1" + bytes(39 + 4 * 64 * 100)
    start_s = time.process_time()
    for frame in range(100 * seconds):
        recording.write("emg", message, frame / 100)
        if frame % 4 == 3:
            recording.flush()
    recording.close()
    print(f"writer, 64 channels at 10 kHz: {100 * (time.process_time() - start_s) / seconds:.2f} % of a core")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=60)
    parser.add_argument("--make", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("names", nargs="*", default=[*READ, *EXPORTS, "writer"])
    options = parser.parse_args()
    if options.make:
        make(options.make, options.minutes)
        return
    for name in options.names:
        with tempfile.TemporaryDirectory() as folder:
            if name == "writer":
                writer_load(Path(folder))
                continue
            path = Path(folder, name)
            source = path.with_name("a.mcap") if name in EXPORTS else path
            subprocess.run(
                [sys.executable, __file__, "--make", source, f"--minutes={options.minutes}"], check=True
            )
            if name in EXPORTS:
                measure(f"write {name}", path, "export", str(source), "--to", str(path))
            measure(f"inspect {name}", path, "inspect", str(path))


if __name__ == "__main__":
    main()
