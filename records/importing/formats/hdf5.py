"""HDF5, which OpenSignals, MATLAB's version 7.3 and fesd's own export write."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from ....protocol.errors import InputError
from ..channels import Reader, SignalFile, sliced
from .arrays import MAX_ARRAYS, MAX_DEPTH, Array, Arrays, in_memory
from .mat import from_variables

EXPORT_VERSION = 1
_SMALL = 1 << 16


def read(path: Path, key: str | None) -> SignalFile:
    # The datasets keep the file open for as long as a reader holds them.
    file = h5py.File(path, "r", locking=False)
    with path.open("rb") as raw:
        matlab = raw.read(6) == b"MATLAB"
    arrays: dict[str, Array] = {}
    for name, dataset, attributes in _datasets(path, file):
        arrays.update(_arrays(name, dataset, attributes, matlab))
    if matlab:
        return from_variables(path, arrays, "MAT 7.3", key)
    if "fesd_export_version" in file.attrs:
        if int(np.ravel(np.asarray(file.attrs["fesd_export_version"]))[0]) > EXPORT_VERSION:
            raise InputError(f"{path} was exported by a newer fesd: update fesd.")
        streams = {name: array for name, array in arrays.items() if name.endswith("/data")}
        key = key or ("streams" if streams else None)
        found = Arrays(path, streams, time_last=True).file("fesd HDF5 export", key)
        return replace(found, channels=tuple(replace(c, name=f"{c.group}: {c.name}") for c in found.channels))
    # OpenSignals keeps packet numbers and thinned copies for zooming beside the channels.
    channels = {
        name: replace(array, attributes={"unit": "counts", **array.attributes})
        for name, array in arrays.items()
        if "/raw/channel_" in name and "sampling rate" in array.attributes
    }
    if channels:
        return Arrays(path, arrays | channels if key else channels).file("OpenSignals HDF5", key)
    return Arrays(path, arrays).file("HDF5", key)


def _datasets(path: Path, file: h5py.File) -> Iterator[tuple[str, h5py.Dataset, dict[str, Any]]]:
    """It follows no link out of the file, and so reads no other."""
    seen = set()
    pending: list[tuple[str, Any, dict[str, Any]]] = [("", file, {})]
    while pending:
        name, node, inherited = pending.pop()
        if node.id in seen or name.startswith("#"):
            continue
        seen.add(node.id)
        own = _attributes(node)
        attributes = own | {key: value for key, value in inherited.items() if key not in own}
        if isinstance(node, h5py.Dataset):
            if node.shape is not None and not node.external and not node.is_virtual:
                yield name, node, attributes
        elif isinstance(node, h5py.Group):
            if name.count("/") >= MAX_DEPTH or len(seen) + len(pending) + len(node) > MAX_ARRAYS:
                raise InputError(f"{path} passes the limit of {MAX_DEPTH} levels or {MAX_ARRAYS} objects.")
            children = [str(key) for key in node if isinstance(node.get(key, getlink=True), h5py.HardLink)]
            pending += [(f"{name}/{key}".lstrip("/"), node[key], attributes) for key in reversed(children)]


def _attributes(node: Any) -> dict[str, Any]:
    found = {}
    for key in node.attrs:
        with contextlib.suppress(OSError, TypeError):
            found[key] = node.attrs[key]
    return found


def _arrays(name: str, dataset: h5py.Dataset, attributes: dict[str, Any], matlab: bool) -> dict[str, Array]:
    if matlab:
        kind = attributes.get("MATLAB_class", b"")
        if "MATLAB_empty" in attributes or "MATLAB_object_decode" in attributes or dataset.dtype.names:
            return {}
        if kind in (b"char", b"cell"):
            texts = _matlab_texts(dataset) if (dataset.size or 0) <= _SMALL else []
            return {name: in_memory(np.array(texts))} if texts else {}
    elif dataset.dtype.names:
        fields = (field for field in dataset.dtype.names if not dataset.dtype[field].shape)
        return {
            f"{name}/{field}": _array(
                dataset.fields(field), dataset.shape, dataset.dtype[field], attributes, False
            )
            for field in fields
        }
    return {name: _array(dataset, dataset.shape, dataset.dtype, attributes, matlab)}


def _array(
    source: Any, shape: tuple[int, ...], dtype: Any, attributes: dict[str, Any], turned: bool
) -> Array:
    """MATLAB stores its axes in reverse, which `turned` undoes."""

    def load() -> NDArray[Any]:
        return np.asarray(source[()]).T if turned else np.asarray(source[()])

    def reader(time_first: bool) -> Reader:
        stored_first = time_first != turned
        samples = shape[0 if stored_first else -1]

        def read(rows: Sequence[int], span: slice) -> NDArray[Any]:
            count = span.stop - span.start
            table = (
                source[span].reshape(count, -1).T if stored_first else source[..., span].reshape(-1, count)
            )
            return table[list(rows)]

        return sliced(read, int(np.prod(shape)) // samples, samples)

    return Array(shape[::-1] if turned else shape, dtype, load, reader, attributes)


def _matlab_texts(dataset: Any) -> list[str]:
    """The rows of a char array, or the strings of a cell array."""
    if dataset.dtype.kind == "u":
        return [
            row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in np.atleast_2d(dataset).T
        ]
    items = [dataset.file[reference] for reference in np.ravel(dataset)]
    if not all(item.attrs.get("MATLAB_class") == b"char" and item.size <= _SMALL for item in items):
        return []
    return ["" if "MATLAB_empty" in item.attrs else "".join(_matlab_texts(item)) for item in items]
