"""Telling whether the compiled loops were built from the C files that are here now. setup.py runs this file too."""

import zlib
from pathlib import Path


def checksum(folder: Path) -> int | None:
    """Of the C files in a folder, whatever their line endings; None if it lacks them."""
    files = sorted(path for path in folder.iterdir() if path.suffix in (".c", ".h"))
    if not (folder / "module.c").exists() or len(files) < 2:
        return None
    return zlib.crc32(b"".join(path.read_bytes().replace(b"\r\n", b"\n") for path in files))
