"""Run a script with this package, or with the last release from the repository's history."""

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


def run_script(script, *arguments, in_last_release=False):
    """Run a script of this folder in a new process, and read the JSON that it prints."""
    package = checkout() if in_last_release else HERE.parent
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(package), str(HERE)])}
    command = [sys.executable, str(HERE / script), *map(str, arguments)]
    return json.loads(subprocess.check_output(command, env=environment, cwd=package))
