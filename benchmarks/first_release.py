"""Run code against version 0.1.0, taken from this repository's history."""

import functools
import io
import json
import os
import subprocess
import sys
import tarfile

from common import DEFAULT, HERE, SEED

COMMIT = "e9a21e7"


@functools.cache
def checkout():
    folder = HERE / "checkpoints" / COMMIT
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", COMMIT, "hetest"], cwd=HERE.parent)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def run_in_first_release(script, *arguments):
    """Run a script of this folder with the old package, and read the JSON that it prints."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(checkout()), str(HERE)])}
    command = [sys.executable, str(HERE / script), *map(str, arguments)]
    return json.loads(subprocess.check_output(command, env=environment, cwd=checkout()))


def in_first_release(design, n_sims):
    """Return the old default's rejection rates, on the very data sets that the new one gets."""
    return run_in_first_release("first_release.py", design.name, n_sims)


if __name__ == "__main__":
    from modifiers import SIGN_CHANGING, VARYING

    import hetest
    from hetest.simulation import run_study

    assert hetest.__version__ == "0.1.0"
    (design,) = (each for each in SIGN_CHANGING + VARYING if each.name == sys.argv[1])
    options = {"n_sims": int(sys.argv[2]), "rng": SEED, "checkpoint": f"{design.name}.jsonl"}
    rates = run_study(design.scenario(), design.n, {"hetest": DEFAULT}, **options).rates()
    print(rates.set_index("test").rate.to_json())
