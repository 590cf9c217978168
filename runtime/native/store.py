"""The cache folder: entries named by content, written atomically and checked when read.

There are no locks. Writers of one name write equivalent bytes, so whoever renames last is right.
An entry that cannot be read or written is a miss, never an error.
"""

import atexit
import contextlib
import functools
import hashlib
import importlib.util
import os
import re
import secrets
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import platformdirs

_OUR_FILES = re.compile(r"ks_[0-9a-f]{32}\.(py|bin)(\.\w+\.part)?")


def name_for(*parts: object) -> str:
    """The name of the entry that these parts determine."""
    return "ks_" + hashlib.sha256(ascii(parts).encode()).hexdigest()[:32]


def fingerprint(root: Path, without: tuple[str, ...] = ()) -> str:
    """A digest of the source in a folder, the same wherever it is installed and whatever its line ends."""
    files = {path.relative_to(root).with_suffix("").parts: path for path in root.rglob("*.py")}
    files = {parts: path for parts, path in files.items() if parts[0] not in without}
    modules = sorted(parts for parts in files if all(map(str.isidentifier, parts)))  # not an editor's backups
    texts = (files[parts].read_bytes().replace(b"\r\n", b"\n") for parts in modules)
    return name_for(modules, *(hashlib.sha256(text).digest() for text in texts))


def _fingerprint_of(subpackage: str) -> str:
    spec = importlib.util.find_spec(f"killedsde.{subpackage}")  # finds it without importing it
    assert spec and spec.origin, "the package is installed as files"
    return fingerprint(Path(spec.origin).parent)


# In a key, these make an upgrade miss old entries. They are taken at import, because the files may be replaced
# under a live process, whose output would then be filed as the new release's.
#: The source that machine code depends on.
RUNTIME = _fingerprint_of("runtime")
#: All source.
RELEASE = name_for(
    fingerprint(Path(str(sys.modules["killedsde"].__file__)).parent, without=("symbolic", "codegen", "runtime")),
    _fingerprint_of("symbolic"),
    _fingerprint_of("codegen"),
    RUNTIME,
)


def folder() -> Path:
    """The cache folder, or a temporary one if that cannot be made private and writable."""
    try:
        name = os.environ.get("KILLEDSDE_CACHE") or platformdirs.user_cache_dir("killedsde")
        path = Path(name).expanduser()
    except (RuntimeError, KeyError):  # there is no home folder, as for a container's anonymous user
        return _temporary()
    return _secured(path)


def _secured(path: Path) -> Path:
    # Entries hold machine code, so a folder that someone else can write to is never read.
    with contextlib.suppress(OSError):
        path = Path(os.path.abspath(path))
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
        if hasattr(os, "geteuid"):
            if status.st_uid != os.geteuid() or status.st_mode & stat.S_ISVTX:
                return _temporary()
            if status.st_mode & 0o077:
                path.chmod(stat.S_IMODE(status.st_mode) & 0o700)
        if _writable(path):
            return path
    return _temporary()


@functools.cache
def _writable(path: Path) -> bool:
    """Found by trying, since on Windows `os.access` ignores access lists."""
    with contextlib.suppress(OSError), _draft(path / f"{name_for()}.bin", b""):
        return True
    return False


@functools.cache
def _temporary() -> Path:
    path = tempfile.mkdtemp(prefix="killedsde-")
    owner = os.getpid()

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


@contextlib.contextmanager
def _draft(path: Path, data: bytes) -> Iterator[Path]:
    """A private file beside this path, which is removed afterwards unless it has been renamed."""
    # On Windows `mkstemp` takes a refusal for a clash of names, and tries two billion others.
    part = path.with_name(f"{path.name}.{secrets.token_hex(8)}.part")
    try:
        with open(part, "xb", opener=functools.partial(os.open, mode=0o600)) as file:
            file.write(data)
        yield part
    finally:
        with contextlib.suppress(OSError):
            part.unlink()


def _write(path: Path, data: bytes) -> None:
    with contextlib.suppress(OSError), _draft(path, data) as part:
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
