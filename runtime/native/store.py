"""The cache folder: entries named by content, written atomically and checked when read.

There are no locks. Writers of one name write equivalent bytes, so whoever renames last is right.
An entry that cannot be read or written is a miss, never an error.
"""

import atexit
import contextlib
import functools
import hashlib
import os
import re
import shutil
import stat
import tempfile
from pathlib import Path

import platformdirs

_OUR_FILES = re.compile(r"ks_[0-9a-f]{32}\.(py|bin)(\.\w+\.part)?")


def name_for(*parts: object) -> str:
    """The name of the entry that these parts determine."""
    return "ks_" + hashlib.sha256(ascii(parts).encode()).hexdigest()[:32]


@functools.cache
def fingerprint(*package_files: str) -> str:
    """A digest of all source beside these files. In a key, it makes an upgrade miss old entries."""
    paths = [path for file in package_files for path in sorted(Path(file).parent.rglob("*.py"))]
    return name_for(*(hashlib.sha256(path.read_bytes()).digest() for path in paths))


def folder() -> Path:
    """The cache folder, or a temporary one if that cannot be made private and writable."""
    return _secured(os.environ.get("KILLEDSDE_CACHE") or platformdirs.user_cache_dir("killedsde"))


def _secured(name: str) -> Path:
    # Entries hold machine code, so a folder that someone else can write to is never read.
    path = Path(os.path.abspath(os.path.expanduser(name)))
    with contextlib.suppress(OSError):
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
        if hasattr(os, "geteuid"):
            if status.st_uid != os.geteuid() or status.st_mode & stat.S_ISVTX:
                return _temporary()
            if status.st_mode & 0o077:
                path.chmod(stat.S_IMODE(status.st_mode) & 0o700)
        if os.access(path, os.W_OK | os.X_OK):
            return path
    return _temporary()


@functools.cache
def _temporary() -> Path:
    path, owner = tempfile.mkdtemp(prefix="killedsde-"), os.getpid()

    @atexit.register
    def remove() -> None:
        if os.getpid() == owner:  # not in a forked child
            shutil.rmtree(path, ignore_errors=True)

    return Path(path)


def _read(path: Path) -> bytes:
    with contextlib.suppress(OSError):
        if not hasattr(os, "geteuid") or path.stat().st_uid == os.geteuid():
            return path.read_bytes()
    return b""


def _write(path: Path, data: bytes) -> None:
    with contextlib.suppress(OSError):
        handle, part = tempfile.mkstemp(prefix=path.name + ".", suffix=".part", dir=path.parent)
        with os.fdopen(handle, "wb") as file:
            file.write(data)
        os.replace(part, path)


def _checksum(name: str, data: bytes) -> bytes:
    return hashlib.sha256(name.encode() + data).digest()


def load(name: str) -> bytes | None:
    """What was saved under this name, or None if it is absent or damaged."""
    entry = _read(folder() / f"{name}.bin")
    return entry[32:] if entry[:32] == _checksum(name, entry[32:]) else None


def save(name: str, data: bytes) -> None:
    _write(folder() / f"{name}.bin", _checksum(name, data) + data)


def publish(source: str) -> Path:
    """A file that holds exactly this source, for people and debuggers to read."""
    path = folder() / f"{name_for(source)}.py"
    if _read(path) != source.encode():
        _write(path, source.encode())
    return path


def entries() -> list[Path]:
    """Our files in the cache folder; whatever else is there is not ours to count or delete."""
    return sorted(path for path in folder().iterdir() if _OUR_FILES.fullmatch(path.name))


def size(path: Path) -> int:
    """In bytes; 0 if another process has just removed it."""
    with contextlib.suppress(OSError):
        return path.stat().st_size
    return 0


def clear() -> None:
    for path in entries():
        with contextlib.suppress(OSError):
            path.unlink()
