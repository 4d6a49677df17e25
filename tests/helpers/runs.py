"""The files of a run, and runs under MPI."""

import os
import shutil
import subprocess
import sys
from pathlib import Path


def contents(folder):
    files = (file for file in folder.rglob("*") if file.is_file() and not file.name.startswith("."))
    return {str(file.relative_to(folder)): file.read_bytes() for file in files}


def ranks(count, *arguments):
    launcher = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
    command = [launcher, "-n", count, sys.executable, "-m", "loopcert", *arguments]
    return subprocess.Popen([str(word) for word in command], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def printed_by_ranks(count, *arguments):
    """The output of a job that must succeed."""
    job = ranks(count, *arguments)
    printed, errors = job.communicate(timeout=200)
    assert job.returncode == 0, errors
    return printed
