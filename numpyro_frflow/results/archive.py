"""A JSON header and named arrays in one `.npz`, written atomically and read with suspicion."""

from __future__ import annotations

import json
import math
import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

FORMAT = "numpyro-frflow"
VERSION = 2
MAX_INFLATION = 2 << 30  # bytes by which the arrays may be larger than their file
_HEADER = "header"

PathLike = str | os.PathLike[str]


def write(path: PathLike, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    """Write the file atomically, so that a failure leaves any old one as it was.

    As a plain write would, it follows a link and keeps an old file's mode.
    """
    text = json.dumps({"format": FORMAT, "version": VERSION, **header}).encode()
    path = writable(path)
    draft = path.with_name(_draft_name(path, uuid.uuid4().hex))
    try:
        with draft.open("wb") as file:
            if path.exists():  # before the draws are in it, since it may be private
                shutil.copymode(path, draft)
            np.savez(file, allow_pickle=False, **{_HEADER: np.frombuffer(text, np.uint8)}, **arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def writable(path: PathLike) -> Path:
    """The file to which the path leads. Raises unless it could be one, in a folder that exists."""
    path = Path(path).resolve()
    if path.exists() and not path.is_file():
        raise ValueError(f"Cannot save to {path}, which is a folder or a device. Name a file.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {path.parent} does not exist.")
    return path


def remove_drafts(path: Path) -> None:
    """Delete what a process has left that was killed while it wrote to that file."""
    for draft in path.parent.glob(_draft_name(path, "*")):
        draft.unlink(missing_ok=True)


def _draft_name(path: Path, tag: str) -> str:
    """It has a checksum of the file's name, which may itself be as long as a name can be."""
    return f".{zlib.crc32(os.fsencode(path.name)):08x}.{tag}.tmp"


def holds(path: PathLike, name: str) -> bool:
    """Whether there is an archive at that path, with an array of that name."""
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return f"{name}.npy" in archive.namelist()


def read(path: PathLike) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays.

    Raises `ValueError` with the cause, before it allocates what a file merely claims to need.
    """
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return _read(archive, os.fstat(file.fileno()).st_size)
        except Refusal:
            raise
        except Exception as error:  # zipfile and NumPy raise a dozen kinds on damaged bytes
            raise Refusal(f"it is truncated, damaged or not an .npz file ({error})") from error


class Refusal(ValueError):
    """Why a file cannot be loaded, as a clause."""


def _read(archive: zipfile.ZipFile, file_size: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """`write` does not compress, so only a file that was packed again can pass the limit."""
    members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
    size = sum(info.file_size for info in members.values())
    if size > file_size + MAX_INFLATION:
        raise Refusal(f"its arrays would unpack from {file_size:,} bytes to {size:,}")
    header = {}
    if _HEADER in members:
        header = json.loads(_array(archive, members.pop(_HEADER)).tobytes())
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise Refusal("it was not written by FRFlow.save")
    if header["version"] > VERSION:
        raise Refusal(
            f"it has format version {header['version']}, which is newer than this release's "
            f"{VERSION}; upgrade numpyro-frflow"
        )
    return header, {name: _array(archive, info) for name, info in members.items()}


def _array(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(info) as member:
        major, _ = np.lib.format.read_magic(member)
        npy = np.lib.format
        describe = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
        shape, _, dtype = describe(member)
        if dtype.kind not in "biufc":
            raise Refusal(f"'{info.filename}' holds {dtype} and not numbers")
        size = math.prod(shape) * dtype.itemsize
        if size != info.file_size - member.tell():
            raise Refusal(
                f"'{info.filename}' claims a size of {size:,} bytes, which it does not hold"
            )
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)
