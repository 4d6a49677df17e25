from pathlib import Path

import pytest


def pytest_addoption(parser):
    parser.addoption("--cases", type=Path, help="folder of reference cases; without it, the tests that need it skip")


@pytest.fixture(scope="session")
def cases(request):
    folder = request.config.getoption("--cases")
    if folder is None:
        pytest.skip("needs --cases=DIR")
    return folder.resolve()
