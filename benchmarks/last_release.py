"""Run code against the last release, taken from this repository's history."""

import functools
import io
import json
import os
import subprocess
import sys
import tarfile

from common import HERE

COMMIT = "ea451fe"


@functools.cache
def checkout():
    folder = HERE / "checkpoints" / COMMIT
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", COMMIT, "hetest"], cwd=HERE.parent)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def run_in_last_release(script, *arguments):
    """Run a script of this folder with the old package, and read the JSON that it prints."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(checkout()), str(HERE)])}
    command = [sys.executable, str(HERE / script), *map(str, arguments)]
    return json.loads(subprocess.check_output(command, env=environment, cwd=checkout()))
