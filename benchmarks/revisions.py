"""Another revision of killedsde, for a benchmark to run beside this one."""

import compileall
import contextlib
import os
import subprocess
import tempfile
from pathlib import Path

from cases import ROOT

FOLDERS = "symbolic", "codegen", "runtime"  # which are installed inside api


@contextlib.contextmanager
def laid_out(revision):
    """A PYTHONPATH under which `import killedsde` gives that revision."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", revision, "api", *FOLDERS])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        package = Path(folder, "api").rename(Path(folder, "killedsde"))
        for name in FOLDERS:
            Path(folder, name).rename(package / name)
        compileall.compile_dir(package, quiet=1)
        yield os.pathsep.join(filter(None, [folder, os.environ.get("PYTHONPATH")]))
