"""Time and memory against the number of rows, in memory and on Dask. Linux only."""

import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

from common import parse_arguments, publish

from hetest import het_test
from hetest.simulation import SETTINGS

FORMULA = "y ~ A | x1 + x2 + x3"
PARTITION_ROWS = 1_000_000


def sample(n, seed=0):
    return SETTINGS[4].sample(n, rng=seed)[["y", "A", "x1", "x2", "x3"]]


def peak_gib():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def in_own_process(run, *arguments):
    """Keep a run's peak memory, and what Dask leaves in the environment, from the next run."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(run, *arguments).result()


def run_in_memory(n, binary):
    data = sample(n)
    if binary:
        data["y"] = data.y > 0.5
    start = time.perf_counter()
    het_test(FORMULA, data, rng=0)
    return time.perf_counter() - start, peak_gib()


def memory():
    rows = []
    for n, binary in ((10**5, False), (10**6, False), (10**7, False), (10**7, True)):
        seconds, peak = in_own_process(run_in_memory, n, binary)
        rows.append([f"{n:,}", "0/1" if binary else "continuous", f"{seconds:.1f}", f"{peak:.2f}"])
    return ["rows", "outcome", "seconds", "peak GiB"], rows


def write_partition(number, folder):
    sample(PARTITION_ROWS, number).to_parquet(
        f"{folder}/part.{number:03}.parquet", compression=None, use_dictionary=False
    )


def run_on_dask(n):
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    settings = dict(n_workers=2, threads_per_worker=1, memory_limit="2GiB")
    loopback = dict(host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(**settings, **loopback) as cluster,
        Client(cluster) as client,
    ):
        client.gather(client.map(write_partition, range(n // PARTITION_ROWS), folder=folder))
        workers, start = set(client.run(peak_gib)), time.perf_counter()
        results = het_test(FORMULA, dd.read_parquet(folder), rng=0)
        seconds = time.perf_counter() - start
        peaks = client.run(peak_gib)
    assert results.nobs == n and set(peaks) == workers, "a worker was restarted"
    return f"{seconds:.0f}", f"{max(peaks.values()):.2f}", f"{peak_gib():.2f}"


def dask(n=10**8):
    rows = [[f"{n:,}", *in_own_process(run_on_dask, n)]]
    return ["rows", "seconds", "peak GiB, worker", "peak GiB, client"], rows


if __name__ == "__main__":
    arguments = parse_arguments(__doc__, parts=["memory", "dask"])
    for part in arguments.only:
        publish(part, *globals()[part](), arguments.write)
