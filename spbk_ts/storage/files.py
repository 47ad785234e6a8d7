"""Saved files: a zip archive of `state.json` and one .npy member for each array.

Reading one builds only what the schema lists, unpickles nothing and evaluates no formula.
"""

import io
import json
import os
import shutil
import uuid
import zipfile
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.exceptions import LoadError
from spbk_ts.storage import version1, version2
from spbk_ts.storage.schema import CONTENTS

FORMAT = "spbk_ts"
VERSION = 3
_ZIP_START = b"PK\x03\x04"
_LOADERS = {
    "results": ("one fit", "SPBKResults"),
    "panel": ("fit_many", "PanelResults"),
    "selection": ("select_model", "ModelSelection"),
}


def dump(value: Any, file: Any, content: str = "results") -> None:
    """Write to an open binary file. An array that occurs twice is written once."""
    arrays: dict[int, tuple[str, Array]] = {}

    def set_aside(part: Array | np.generic) -> Any:
        if isinstance(part, np.generic):
            return part.item()
        return {"npy": arrays.setdefault(id(part), (f"{len(arrays)}.npy", part))[0]}

    manifest = {"format": FORMAT, "version": VERSION, content: CONTENTS[content].write(value)}
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("state.json", json.dumps(manifest, default=set_aside), zipfile.ZIP_DEFLATED)
        for name, array in arrays.values():
            with archive.open(name, "w", force_zip64=True) as member:
                np.save(member, array.view(array.dtype.str), allow_pickle=False)  # without the dtype's metadata


def dumps(value: Any, content: str = "results") -> bytes:
    buffer = io.BytesIO()
    dump(value, buffer, content)
    return buffer.getvalue()


def _document(archive: zipfile.ZipFile, source: str, content: str) -> Any:
    @cache
    def array(name: str) -> Array:  # reading the member whole checks its CRC
        return np.load(io.BytesIO(archive.read(name)), allow_pickle=False)

    text = archive.read("state.json")
    manifest = json.loads(text)
    if manifest["format"] != FORMAT:
        raise TypeError("it holds something else")
    if manifest["version"] > VERSION:
        raise LoadError(
            f"{source} has format version {manifest['version']}, from a newer spbk_ts; this one reads up to "
            f"version {VERSION}. Upgrade the package."
        )
    held = next((name for name in _LOADERS if name in manifest), "results")
    if content in _LOADERS and held != content:
        maker, loader = _LOADERS[held]
        raise LoadError(f"{source} holds the results of {maker}. Open it with {loader}.load.")
    if manifest["version"] == 1:
        return version2.upgraded(version1.results(manifest, array))
    document = json.loads(text, object_hook=lambda node: array(node["npy"]) if "npy" in node else node)[content]
    return version2.upgraded(document) if manifest["version"] == 2 else document


def _read(file: BinaryIO, source: str, content: str) -> Any:
    try:
        if (start := file.read(len(_ZIP_START))) != _ZIP_START:
            raise TypeError("it does not begin as one does")
        with zipfile.ZipFile(file if file.seekable() else io.BytesIO(start + file.read())) as archive:
            return CONTENTS[content].read(_document(archive, source, content))
    except (LoadError, MemoryError):
        raise
    except Exception as error:  # damage can surface in zipfile, zlib, json, NumPy or pandas
        raise LoadError(f"{source} is damaged, or is not a saved spbk_ts result ({error}).") from error


def loads(saved: bytes, source: str, content: str = "results") -> Any:
    """What the bytes of a saved file hold. `source` names them in messages."""
    return _read(io.BytesIO(saved), source, content)


def load(path: str | os.PathLike[str], content: str = "results") -> Any:
    """What a saved file holds. One of another kind is refused from its first bytes, or from its list of members."""
    with Path(path).expanduser().open("rb") as file:
        return _read(file, os.fspath(path), content)


def save(value: Any, path: str | os.PathLike[str], content: str = "results") -> None:
    """Write to a new file beside the target and then swap it in, so that a failure leaves the old one whole.

    A device or a pipe is written to, since swapping would replace it.
    """
    given = Path(path).expanduser()
    if given.exists() and not given.is_file():
        given.write_bytes(dumps(value, content))
        return
    target = given.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {target.parent} does not exist.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            dump(value, file, content)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
