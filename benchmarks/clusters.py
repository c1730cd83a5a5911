"""One training on several workers. Each function yields the rows of a table."""

import time

from benchmarks import cones, planning_models
from sqdp_cli import train
from sqdp_cli.solvers.kernel import host
from tests.support.pretend_cluster import PretendWorkers

_UNCHECKED = {"min_iterations": 10**6, "samples": 0}


def _bound(found):
    """As a minimum."""
    return -found["upper_bound"] if found["lower_bound"] is None else found["lower_bound"]


def _until(target):
    def callback(row):
        if _bound(row) >= target:
            raise StopIteration

    return _UNCHECKED | {"callback": callback}


def race(model, iterations, address, seed):
    """The wall times of one process for so many iterations, and of the cluster to the same bound, start-up included."""
    start = time.perf_counter()
    alone = train(model, max_iterations=iterations, seed=seed, **_UNCHECKED)
    middle = time.perf_counter()
    train(model, scheduler=address, seed=seed, **_until(_bound(alone.history[-1])))
    return middle - start, time.perf_counter() - middle


def two_workers():
    """Seconds to the same bound, in one process and on a local cluster with two workers of one thread"""
    from distributed import LocalCluster

    cases = {"national": (planning_models.national(), 50), "cold stores, with cones": (cones.cold_stores(), 50)}
    host.load()
    yield "model", "seed", "one process", "two workers", "ratio"
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        for name, (model, iterations) in cases.items():
            for seed in range(2):
                alone, spread = race(model, iterations, cluster.scheduler_address, seed)
                yield name, seed, f"{alone:.1f}", f"{spread:.1f}", f"{alone / spread:.2f}"


def many_workers():
    """The rounds and bytes to the bound that one process has after 60 iterations, on 12 months of the national model"""
    model = planning_models.national(months=12)
    host.load()
    start = time.process_time()
    target = train(model, max_iterations=60, **_UNCHECKED).lower_bound
    alone = time.process_time() - start
    yield "workers", "rounds", "model, to each (MB)", "cuts, in all (MB)", "CPU of each (s)", "times as soon, at best"
    yield 1, 60, "", "", f"{alone:.1f}", 1
    for count in (2, 16, 64):
        workers = PretendWorkers(count)
        start = time.process_time()
        rounds = workers.train(model, **_until(target)).iterations
        each = (time.process_time() - start) / count
        sizes = (f"{size / 1e6:.1f}" for size in (workers.model_bytes, workers.bytes))
        yield count, rounds, *sizes, f"{each:.1f}", f"{alone / each:.1f}"
