import os
import shutil
import tempfile

from hypothesis import HealthCheck, settings

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, suppress_health_check=HealthCheck)
settings.load_profile("seeded")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "agg"


def pytest_configure(config):
    """The tests and their workers share one cache that starts empty, unless one is named."""
    if "KILLEDSDE_CACHE" not in os.environ:
        os.environ["KILLEDSDE_CACHE"] = folder = tempfile.mkdtemp(prefix="killedsde-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
