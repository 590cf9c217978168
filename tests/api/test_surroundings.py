"""Ctrl-C while code loads, a user with no home, and streams that are no files."""

import io
import os
import signal
import sys

import pytest

from killedsde import cli
from killedsde.display.progress import Progress
from killedsde.runtime.native import jit, store


@pytest.fixture
def ctrl_c_while_loading(monkeypatch):
    """It comes as it does in a callback from LLVM, which drops any exception."""
    load, dropped = jit._Cache.load_overload, []

    def interrupted(*arguments):
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt as error:
            dropped.append(error)
        return load(*arguments)

    monkeypatch.setattr(jit._Cache, "load_overload", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert not dropped


def test_ctrl_c_waits_until_a_function_has_loaded(ctrl_c_while_loading):
    double = jit._dispatcher(lambda u: 2 * u)
    with pytest.raises(KeyboardInterrupt):
        double(1.0)
    assert double(2.0) == 4


def test_ctrl_c_waits_until_a_stage_has_loaded(ctrl_c_while_loading):
    @jit.stage(reads=[], writes=[])
    def mark(lanes, constants, count):
        lanes[0] = 0.123456

    with pytest.raises(KeyboardInterrupt):
        _ = mark.address
    assert mark.address


def test_no_home_folder(monkeypatch, tmp_path):
    pwd = pytest.importorskip("pwd")
    monkeypatch.setattr(pwd, "getpwuid", {}.__getitem__)
    for name in ("HOME", "XDG_CACHE_HOME", "KILLEDSDE_CACHE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.chdir(tmp_path)
    assert store.folder() == store._temporary()
    monkeypatch.setenv("KILLEDSDE_CACHE", "~/cache")
    assert store.folder() == store._temporary() and not os.listdir()


class Logger:
    def __init__(self):
        self.text = ""

    def write(self, text):
        self.text += text


def closed():
    stream = io.TextIOWrapper(io.BytesIO())
    stream.close()
    return stream


@pytest.mark.parametrize("make", [Logger, closed, lambda: None])
@pytest.mark.parametrize("show", [None, True])
def test_a_standard_error_that_is_no_file(capsys, monkeypatch, make, show):
    stream = make()
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stream)
        bar = Progress(show)
        bar.update(lambda: (0.5, 1.25, 0.1))
        bar.close()
        assert cli.main(["run"]) == 2
    assert not capsys.readouterr().out
    if isinstance(stream, Logger):
        assert "quantity is missing" in stream.text and ("1.25" in stream.text) == bool(show)
