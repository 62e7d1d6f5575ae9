"""A client in bare pyzmq: track one fast circle while counting EMG samples.

Usage: python bare_client.py path/to/rig.toml
"""

import json
import os
import struct
import sys
from pathlib import Path
from typing import Any

import zmq

# Relative addresses work however deep the folder is.
os.chdir(Path(sys.argv[1]).resolve().with_suffix(".run"))
context = zmq.Context()
context.linger, context.rcvtimeo = 0, 2000
commands, streams = context.socket(zmq.REQ), context.socket(zmq.SUB)
commands.connect("ipc://commands")
streams.connect("ipc://streams")
streams.subscribe(b"emg\0")


def call(**command: Any) -> dict[str, Any]:
    commands.send(json.dumps(command).encode())
    reply = json.loads(commands.recv())
    if not reply["ok"]:
        sys.exit(reply["error"])
    return reply


target = {"shape": "circle", "radius_deg": 15, "period_s": 3, "cycles": 1}
started = call(op="start", task={"kind": "track", "target": target})
run, samples, peak = started["run"], 0, 0.0
while "outcome" not in run:
    if streams.poll(int(1000 * started["heartbeat_s"])):
        _topic, _, body = streams.recv().partition(b"\0")
        version, flags, rows, columns, seq, first, t_s, rate_hz = struct.unpack_from("<BBHIQQdd", body)
        first_channel = struct.unpack_from(f"<{columns}f", body, 40)
        samples, peak = samples + columns, max(peak, *first_channel)
    run = call(op="heartbeat", token=started["token"])["run"]

print(
    json.dumps(
        {"outcome": run["outcome"], "err_cm": run["result"].get("err_cm"), "samples": samples, "peak": peak}
    )
)
