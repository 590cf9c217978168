"""Every example in the README and the manual runs. Those that install the project are what CI itself does."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from distributed import LocalCluster
from support import LOOPBACK

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.fixture
def environment(page):
    variables = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    if "SCHEDULER" not in page.read_text(encoding="utf-8"):
        yield variables
        return
    with LocalCluster(n_workers=1, processes=False, protocol="tcp://", **LOOPBACK) as cluster:
        yield variables | {"SCHEDULER": cluster.scheduler_address}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, environment, tmp_path):
    (tmp_path / "problem.toml").write_text("".join(blocks(page, "toml")), encoding="utf-8")
    (tmp_path / "example.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    commands = "".join(block for block in blocks(page, "sh") if block.startswith("killedsde"))
    for words in ([sys.executable, "example.py"], ["sh", "-ec", commands]):
        done = subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
