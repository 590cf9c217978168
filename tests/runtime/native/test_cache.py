import json
import os
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import pytest
from support import COMMAND, shell

import killedsde as ks
from killedsde import codegen, runtime, symbolic
from killedsde.runtime.native import store

WORDS = [
    "run",
    "survival",
    "--b",
    "0.123",
    "--sigma",
    "1",
    "--lower",
    "0",
    "--x0",
    "1",
    "--T",
    "1",
    "--seed",
    "1",
    "--json",
]


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """A cache of its own, which has the runtime compiled already."""
    ks.Diffusion(0, 1, lower=0).compile("survival").run(1, 1)
    shutil.copytree(store.folder(), tmp_path / "cache", ignore=shutil.ignore_patterns("*.part"))
    monkeypatch.setenv("KILLEDSDE_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_it_survives_a_crowd_a_kill_and_damage(cache):
    before = set(cache.iterdir())
    crowd = [subprocess.Popen([*COMMAND, *WORDS], stdout=subprocess.PIPE) for _ in range(4)]
    means = {json.loads(process.communicate()[0])["mean"] for process in crowd}
    assert len(means) == 1
    made = sorted(set(cache.iterdir()) - before)
    times = [path.stat().st_mtime_ns for path in made]
    assert json.loads(shell(*WORDS).stdout)["mean"] in means
    assert [path.stat().st_mtime_ns for path in made] == times  # nothing was compiled again

    for k, path in enumerate(made):
        data = path.read_bytes()
        path.with_name(path.name + ".abc.part").write_bytes(data[:10])  # what a kill in mid-write leaves
        middle = len(data) // 2
        path.write_bytes([b"", data[:middle], data[:middle] + b"\xff" + data[middle + 1 :]][k % 3])
    assert json.loads(shell(*WORDS).stdout)["mean"] in means
    assert all(path.stat().st_size for path in made)


def test_a_write_that_dies_leaves_the_old_entry_and_nothing_else(cache, monkeypatch):
    name = store.name_for("entry")
    store.save(name, b"old")
    monkeypatch.setattr(os, "replace", lambda *_: (_ for _ in ()).throw(OSError("disk full")))
    store.save(name, b"new")
    assert store.load(name) == b"old" and not list(cache.glob("*.part"))


def test_a_folder_that_only_looks_writable_falls_back(tmp_path, monkeypatch):
    """As under an access list on Windows, which neither the mode nor `os.access` shows."""
    attempts, really_open = [], os.open

    def refuse(path, *arguments, **options):
        if Path(path).parent != tmp_path:
            return really_open(path, *arguments, **options)
        attempts.append(path)
        raise PermissionError(path)

    monkeypatch.setenv("KILLEDSDE_CACHE", str(tmp_path))
    monkeypatch.setattr(os, "open", refuse)
    store.save(store.name_for("entry"), b"kept")
    assert store.load(store.name_for("entry")) == b"kept" and store.folder() != tmp_path and len(attempts) == 1


def test_a_home_that_cannot_be_written_falls_back(tmp_path, monkeypatch):
    (tmp_path / "home").write_text("a file, so that even root cannot make a folder in it")
    for variable in ("KILLEDSDE_CACHE", "XDG_CACHE_HOME"):
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    compiled = ks.Diffusion(0.321, 1, lower=0).compile("survival")
    assert 0.7 < compiled.run(1, 1).mean < 0.9
    assert compiled.path.is_file() and tmp_path not in compiled.path.parents


def test_a_fingerprint_follows_the_source_and_nothing_else(tmp_path):
    (tmp_path / "a.py").write_bytes(b"one\n")
    old = store.fingerprint(tmp_path)
    (tmp_path / "a.py").write_bytes(b"one\r\n")
    (tmp_path / ".#a.py").write_text("an editor's")
    assert store.fingerprint(shutil.copytree(tmp_path, tmp_path / "moved-here")) == store.fingerprint(tmp_path) == old
    (tmp_path / "inner").mkdir()
    (tmp_path / "inner" / "callee.py").write_text("two")
    assert store.fingerprint(tmp_path) != old


def test_an_upgrade_misses_old_entries(cache, monkeypatch):
    model = ks.Diffusion(0.456, 1, lower=0)
    model.compile("survival")
    monkeypatch.setattr("killedsde.request.emit", lambda *_: "derived again")
    assert model.compile("survival").source != "derived again"
    monkeypatch.setattr(store, "RELEASE", "a later release")
    assert model.compile("survival").source == "derived again"


UPGRADED_WHILE_RUNNING = """
import pathlib, killedsde as ks
emit = pathlib.Path("killedsde/codegen/emit.py")
emit.write_text(emit.read_text("utf-8") + "\\nemit = lambda *_: 'by the new release'\\n", "utf-8")
print(ks.Diffusion(0, 1).compile("survival").source)
"""


def test_a_process_that_is_upgraded_under_files_its_output_as_the_old_release(tmp_path):
    shutil.copytree(Path(ks.__file__).parent, tmp_path / "killedsde")
    for package in (symbolic, codegen, runtime):
        target = tmp_path / package.__name__.replace(".", "/")
        shutil.copytree(Path(package.__file__).parent, target, dirs_exist_ok=True)
    words, variables = [sys.executable, "-c", UPGRADED_WHILE_RUNNING], os.environ | {"KILLEDSDE_CACHE": "cache"}
    old, new = (subprocess.check_output(words, cwd=tmp_path, env=variables) for _ in range(2))
    assert b"@stage" in old and new.strip() == b"by the new release"


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="POSIX permissions")
def test_it_is_private(cache, monkeypatch):
    cache.chmod(0o777)
    path = store.publish("# text")
    assert stat.S_IMODE(cache.stat().st_mode) == 0o700 and stat.S_IMODE(path.stat().st_mode) == 0o600
    monkeypatch.setattr(os, "geteuid", lambda: cache.stat().st_uid + 1)
    assert store.folder() != cache


def test_the_command_shows_it_and_clears_only_its_own_files(cache):
    (cache / "notes.txt").write_text("mine")
    shown = shell("cache").stdout
    assert Path(shown.splitlines()[0]) == cache and " 0 files" not in shown
    assert "0 generated modules, 0 files" in shell("cache", "clear").stdout
    assert [path.name for path in cache.iterdir()] == ["notes.txt"]
