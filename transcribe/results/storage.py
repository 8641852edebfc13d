"""The file of a solution or a feedback: a zip of `record.json` and the arrays that it names."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import io
import itertools
import json
import math
import os
import secrets
import stat
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array
from transcribe.errors import DataError
from transcribe.results.decoders import NON_FINITE
from transcribe.results.decoding import decoded

FORMAT = "transcribe solution"
VERSION = 5
# An array has a header of at most this many bytes.
_HEADER = 256
# The largest solve without scenarios makes a file that unpacks to under half of this.
MOST_BYTES = 2_000_000_000
_INDEX = "record.json"
DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, MemoryError),
    *(KeyError, TypeError, ValueError, IndexError, AttributeError, OverflowError),
)


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is complete and on disk, and keeps
    its permissions."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    draft = target.with_name(f".{secrets.token_hex(6)}.tmp")
    try:
        with open(draft, "xb", opener=functools.partial(_opened_like, target)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _opened_like(target: Path, path: str, flags: int) -> int:
    """Nobody who could not read the old file gets to open the new one."""
    if not target.exists():
        return os.open(path, flags, 0o666)
    descriptor, old = os.open(path, flags, 0o600), target.stat()
    # Only some users may give a file away, and only some file systems know of owners or modes.
    for owner in (-1, old.st_uid):
        with contextlib.suppress(OSError, AttributeError):
            os.chown(path, owner, old.st_gid)
    with contextlib.suppress(OSError):
        os.chmod(path, stat.S_IMODE(old.st_mode))
    return descriptor


def write_archive(index: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Each array in `index` becomes a member of its own, and is replaced there by its name."""
    with replacing(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        numbers, unpacked = itertools.count(), list[int]()

        def encode(value: Any) -> Any:
            if dataclasses.is_dataclass(value):
                return {x.name: encode(getattr(value, x.name)) for x in dataclasses.fields(value)}
            if isinstance(value, dict):
                return {key: encode(each) for key, each in value.items()}
            if isinstance(value, Sequence) and not isinstance(value, str):
                return [encode(each) for each in value]
            if isinstance(value, float):
                return NON_FINITE.get(str(value), value)
            if isinstance(value, str | int | None):
                return value
            if isinstance(value, ca.Function):
                # Reading one back would run whatever the file holds.
                return None
            name = f"{next(numbers)}.npy"
            unpacked.append(np.asarray(value).nbytes + _HEADER)
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)
            return name

        text = json.dumps(encode(index), allow_nan=False)
        if (size := sum(unpacked) + len(text)) > MOST_BYTES:
            raise DataError(
                f"{path} would unpack to {size / 1e9:.1f} GB, which is more than tr.load opens. "
                "Save one of the plan's .scenarios instead; each has the whole policy."
            )
        archive.writestr(_INDEX, text)


class Reader:
    """Takes no size on trust: an array is made from the bytes that are really there."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive, self._unpacked = archive, 0

    def index(self) -> dict[str, Any] | None:
        index = json.loads(self._bytes(_INDEX)) if _INDEX in self._archive.namelist() else None
        return index if isinstance(index, dict) else None

    def array(self, name: str) -> Any:
        content = self._bytes(name)
        member, npy = io.BytesIO(content), np.lib.format
        is_first = npy.read_magic(member) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(
            member
        )
        if math.prod(shape) * dtype.itemsize != len(content) - member.tell() or not dtype.itemsize:
            raise ValueError("an array is not of the size that it claims")
        return npy.read_array(io.BytesIO(content), allow_pickle=False)

    def _bytes(self, name: str) -> bytes:
        size = self._archive.getinfo(name).file_size
        self._unpacked += size
        if self._unpacked > MOST_BYTES:
            raise ValueError("it unpacks to more than any solution does")
        with self._archive.open(name) as member:
            return member.read(size)


class Format(NamedTuple):
    """A kind of file, with its latest `version`. `decode` takes the JSON and a reader of arrays."""

    name: str
    version: int
    decode: Callable[[Any, Callable[[str], Array]], Any]


SOLUTION = Format(FORMAT, VERSION, decoded)


def write(record: Any, path: str | os.PathLike[str], kind: Format = SOLUTION) -> None:
    write_archive({"format": kind.name, "version": kind.version, "record": record}, path)


def read(path: str | os.PathLike[str], kinds: Sequence[Format] = (SOLUTION,)) -> Any:
    with Path(path).expanduser().open("rb") as file:
        looks_like_zip = file.read(2) == b"PK"
        try:
            with zipfile.ZipFile(file) as archive:
                reader = Reader(archive)
                index = reader.index() or {}
                problem = "is not a solution file; expected one written by Solution.save"
                for kind in (each for each in kinds if each.name == index.get("format")):
                    if index["version"] <= kind.version:
                        return kind.decode(index["record"], reader.array)
                    problem = (
                        f"has format version {index['version']}, which is newer than the "
                        f"{kind.version} that this release reads. Upgrade transcribe-ocp"
                    )
        except DAMAGE:
            problem = (
                "is truncated or damaged. Save it again, or restore a copy"
                if looks_like_zip
                else "is empty or not a solution file; expected one written by Solution.save"
            )
    raise DataError(f"{path} {problem}.")
