"""Who can reach the daemon: its private folder, the lock on the rig, and CURVE on TCP."""

import errno
import fcntl
import ipaddress
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from socket import AF_INET, AF_INET6, AF_UNIX, create_server
from socket import socket as Listener
from typing import IO

import zmq
from zmq.utils import z85

from ...protocol.errors import FesdError, InputError
from ...protocol.keys import read_key
from ...protocol.layout import endpoint, run_folder
from ..process.sockets import Socket, Sockets
from ..rig.config import Config, blame
from ..rig.tables import Network
from . import size_guard


def claim(config: Config) -> IO[str]:
    """Makes the rig's folder and locks it for as long as the returned file is open."""
    folder, group = run_folder(config.path), config.rig.access.group
    folder.mkdir(mode=0o700, exist_ok=True)
    if folder.stat().st_uid != os.geteuid():
        raise FesdError(
            f"{folder} belongs to another user; run the daemon as that user, or remove the folder."
        )
    lock = (folder / "lock").open("a+")
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        with lock:
            lock.seek(0)
            raise FesdError(
                f"A daemon is already running on {config.path} (process {lock.read()})."
            ) from None
    lock.truncate(0)
    lock.write(str(os.getpid()))
    lock.flush()
    (folder / "private").mkdir(mode=0o700, exist_ok=True)
    if group:
        with blame(config.path, "access.group"):
            try:
                shutil.chown(folder, group=group)
            except (LookupError, PermissionError):
                raise InputError(f"the daemon's user is in no group named {group!r}") from None
    folder.chmod(0o750 if group else 0o700)
    return lock


class PublicSockets:
    """Binds the public sockets, and answers ZeroMQ's question whether a key is listed."""

    def __init__(self, config: Config, sockets: Sockets) -> None:
        self._config, self._network = config, config.rig.network
        self._sockets = sockets
        self._secret: bytes | None = None
        self._listed: set[bytes] = set()
        if self._network:
            with blame(config.path, "network"):
                self._read_keys(self._network)
        self.zap = sockets.socket(zmq.REP)
        self.zap.bind("inproc://zeromq.zap.01")

    def open(self, socket: Socket, name: str) -> None:
        folder = run_folder(self._config.path)
        socket.bind(endpoint(folder, name))
        # The folder decides who gets this far.
        (folder / name).chmod(0o666)
        if self._network:
            with self._on_network(socket, name) as address:
                socket.ipv6 = "[" in address
                socket.bind(address)

    def open_guarded(self, socket: Socket, name: str, on_refusal: Callable[[str], None]) -> None:
        """The socket itself stays private, behind listeners that pass on only messages of a bounded size."""
        folder, private = run_folder(self._config.path), self._sockets.folder
        socket.bind(endpoint(private, name))
        (folder / name).unlink(missing_ok=True)
        listener = create_server(_path(folder, name), family=AF_UNIX)
        (folder / name).chmod(0o666)
        size_guard.start(listener, _path(private, name), on_refusal, encrypted=False)
        if self._network:
            with self._on_network(socket, name) as address:
                socket.bind(endpoint(private, f"{name}.tcp"))
                listener = self._listen(address)
            size_guard.start(
                listener, _path(private, f"{name}.tcp"), on_refusal, encrypted=bool(self._secret)
            )

    @contextmanager
    def _on_network(self, socket: Socket, name: str) -> Iterator[str]:
        # Security options apply to the addresses bound after them: to TCP, not to the local socket.
        if self._secret:
            socket.curve_server, socket.curve_secretkey, socket.zap_domain = True, self._secret, b"fesd"
        address = getattr(self._network, name)
        try:
            yield address
        except (zmq.ZMQError, OSError, ValueError, OverflowError) as error:
            why = zmq.strerror(getattr(error, "errno", None) or errno.EINVAL)
            with blame(self._config.path, f"network.{name}"):
                raise InputError(f"cannot listen on {address}: {why}") from None

    def _listen(self, address: str) -> Listener:
        """ZeroMQ resolves the host, which may be `*` or an interface's name."""
        host, _, port = address.rpartition(":")
        with self._sockets.socket(zmq.PAIR) as probe:
            probe.ipv6 = ipv6 = "[" in address
            probe.bind(f"{host}:*")
            host = probe.getsockopt_string(zmq.LAST_ENDPOINT).removeprefix("tcp://").rpartition(":")[0]
        family = AF_INET6 if ipv6 else AF_INET
        return create_server(
            (host.strip("[]"), int(port.replace("*", "0"))), family=family, dualstack_ipv6=ipv6
        )

    def authenticate(self) -> None:
        """One request of the ZeroMQ Authentication Protocol (RFC 27)."""
        version, request, _, _, _, mechanism, *key = self.zap.recv_multipart()
        listed = mechanism == b"CURVE" and key[0] in self._listed
        self.zap.send_multipart([version, request, b"200" if listed else b"400", b"", b"", b""])

    def _read_keys(self, network: Network) -> None:
        for name in ("commands", "streams"):
            address = getattr(network, name)
            if not address.startswith("tcp://"):
                raise InputError(f"{name} must look like tcp://127.0.0.1:5555, not {address!r}")
            if not _is_loopback(address) and not network.server_key:
                raise InputError(
                    f"{name} goes beyond loopback, so it needs server_key and client_keys (fesd keygen)"
                )
        if bool(network.server_key) != bool(network.client_keys):
            raise InputError("server_key and client_keys go together (fesd keygen makes them)")
        if network.server_key:
            self._secret = read_key(network.server_key, secret=True)[1]
            self._listed = {z85.decode(read_key(path)[0]) for path in network.client_keys}


def _path(folder: Path, name: str) -> str:
    return endpoint(folder, name).removeprefix("ipc://")


def _is_loopback(address: str) -> bool:
    try:
        return ipaddress.ip_address(address.removeprefix("tcp://").rpartition(":")[0].strip("[]")).is_loopback
    except ValueError:
        return False
