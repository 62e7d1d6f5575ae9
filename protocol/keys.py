"""CURVE key files, in ZeroMQ's own certificate format."""

import os
from pathlib import Path

from .errors import InputError

_KEY_LENGTH = 40


def create_keys(stem: Path) -> tuple[Path, Path]:
    """Writes STEM.key, to hand out, and STEM.key_secret, which only its owner can read."""
    from zmq.auth import create_certificates

    public, secret = Path(f"{stem}.key"), Path(f"{stem}.key_secret")
    for path in (public, secret):
        if path.exists():
            raise InputError(f"{path} exists already; choose another name, or remove it first.")
    mask = os.umask(0o077)
    try:
        create_certificates(stem.parent, stem.name)
    finally:
        os.umask(mask)
    public.chmod(0o644)
    return public, secret


def read_key(path: Path, secret: bool = False) -> tuple[bytes, bytes]:
    """The public key and, if asked for, the secret one."""
    from zmq.auth import load_certificate

    try:
        public, private = load_certificate(path)
    except (OSError, ValueError):
        raise InputError(f"{path} is not a readable key file; fesd keygen makes one.") from None
    if secret and not private:
        raise InputError(f"{path} holds no secret key; name the .key_secret file.")
    if len(public) != _KEY_LENGTH or (private and len(private) != _KEY_LENGTH):
        raise InputError(f"The key in {path} is damaged.")
    return public, private or b""
