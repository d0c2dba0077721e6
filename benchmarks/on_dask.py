"""Time a fit and its summary on Dask, with its default settings and with either release."""

import json
import sys
import tempfile
import time

import dask.dataframe as dd
from distributed import Client, LocalCluster
from timing import peak_gib

from hetest import het_test
from hetest.simulation import SETTINGS

PARTITION_ROWS = 1_000_000


def write_partition(number, folder):
    data = SETTINGS[4].sample(PARTITION_ROWS, rng=number)[["y", "A", "x1", "x2", "x3"]]
    data.to_parquet(f"{folder}/part.{number:03}.parquet", compression=None, use_dictionary=False)


def run(n):
    settings = dict(n_workers=2, threads_per_worker=1, memory_limit="2GiB")
    loopback = dict(host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(**settings, **loopback) as cluster,
        Client(cluster) as client,
    ):
        client.gather(client.map(write_partition, range(n // PARTITION_ROWS), folder=folder))
        workers, start = set(client.run(peak_gib)), time.perf_counter()
        results = het_test("y ~ A | x1 + x2 + x3", dd.read_parquet(folder), rng=0)
        str(results.summary())
        seconds = time.perf_counter() - start
        peaks = client.run(peak_gib)
    assert results.nobs == n and set(peaks) == workers, "a worker was restarted"
    worker = max(peaks.values())
    return {"seconds": seconds, "a worker's peak": worker, "the client's peak": peak_gib()}


if __name__ == "__main__":
    print(json.dumps(run(int(sys.argv[1]))))
