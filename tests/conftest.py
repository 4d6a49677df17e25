import importlib.util
import os
import shutil
from pathlib import Path

import pytest

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):  # The tests run side by side, one a core.
    os.environ.setdefault(name, "1")
os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_addoption(parser):
    parser.addoption("--cases", type=Path, help="folder of reference cases; without it, the tests that need it skip")
    parser.addoption("--require-extras", action="store_true", help="fail, not skip, where an extra is missing")
    parser.addoption("--slow", action="store_true", help="also run the long tests: examples, the manual and sweeps")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: takes many seconds, and runs only with --slow")
    config.addinivalue_line("markers", "needs(*names): optional modules or programs that the test uses")


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not item.config.getoption("--slow"):
        pytest.skip("needs --slow")
    for name in (name for mark in item.iter_markers("needs") for name in mark.args):
        if importlib.util.find_spec(name) is None and shutil.which(name) is None:
            (pytest.fail if item.config.getoption("--require-extras") else pytest.skip)(f"needs {name}")


@pytest.fixture(scope="session")
def cases(request):
    folder = request.config.getoption("--cases")
    if folder is None:
        pytest.skip("needs --cases=DIR")
    return folder.resolve()
