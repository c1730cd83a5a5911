"""One training on several workers: first in this process, and then on a real cluster on loopback."""

import logging
import os
import pickle
import pickletools
import signal
import socket
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from distributed import Client, LocalCluster

from conftest import ROOT
from histories import persistent, reservoir
from long_models import inventory, policy_value
from pretend_cluster import PretendWorkers
from random_graphs import random_graph
from sqdp_cli import Autoregression, InputError, MultistageModel, Policy, Risk, RunError, train
from sqdp_cli.core.clusters import Connection, connect
from sqdp_cli.core.versions import code_hash
from sqdp_cli.solvers.solver import Solver
from sqdp_cli.training.spreading.on_dask import DaskWorkers
from waiting import wait_for


def long_model():
    process = Autoregression.fit({"inflow": persistent(200)}, outcomes=4)
    return MultistageModel([reservoir(process)] * 12, [10], risk=Risk(0.3, 0.5))


@pytest.mark.parametrize("seed", range(12))
def test_workers_find_the_optimum_of_graphs_with_risk_and_missing_recourse(seed, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    made = random_graph(seed)
    optimum = made.value()
    if optimum == np.inf:
        with pytest.raises(RunError, match="infeasible"):
            PretendWorkers(3).train(made.build())
        return
    result = PretendWorkers(3).train(made.build())
    assert result.status == "converged" and result.lower_bound == pytest.approx(made.sign * optimum, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize(("workers", "has_box"), [(2, False), (11, False), (3, True)])
def test_a_spread_check_gives_a_true_and_tight_limit(workers, has_box):
    made = inventory(2, discounts=(0.5, 0.6))
    made.has_box = has_box
    result = PretendWorkers(workers).train(made.build(), relative_tolerance=1e-2, samples=64)
    assert result.status == "converged" and result.lower_bound <= made.optimum() * (1 + 1e-9)
    assert policy_value(result.policy) - result.lower_bound <= result.gap_limit <= 1.01e-2 * result.estimated_cost


def test_a_round_exchanges_only_its_own_cuts():
    workers = PretendWorkers(2)
    totals = []
    workers.train(
        long_model(), rule="iterations", max_iterations=30, samples=0, callback=lambda row: totals.append(workers.bytes)
    )
    sizes = np.diff(totals)
    assert 0 < sizes[-5:].max() <= 1.5 * sizes[8:13].max()


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=60
    ) as made:
        yield made


def bounds(result):
    return [row["lower_bound"] for row in result.history], result.gap, result.gap_limit


@pytest.mark.slow
def test_a_cluster_repeats_its_numbers_and_outlives_a_worker(cluster):
    model, options = long_model(), {"max_iterations": 4, "samples": 32, "scheduler": cluster.scheduler_address}
    first = train(model, **options)
    assert bounds(first) == bounds(train(model, **options))
    del options["scheduler"]
    assert bounds(first) == bounds(PretendWorkers(2).train(model, **options))

    def replace_a_worker(row):
        if row["iteration"] == 2:
            nanny = cluster.workers[0]
            address = nanny.worker_address
            os.kill(nanny.pid, signal.SIGKILL)
            gone.append(address)
        if row["iteration"] == 3:
            wait_for(lambda: len(set(cluster.scheduler.workers) - set(gone)) == 2)
        if row["iteration"] == 5:
            keepers.extend(address for address, worker in cluster.scheduler.workers.items() if worker.has_what)

    gone, keepers = [], []
    result = train(model, max_iterations=6, samples=32, scheduler=cluster.scheduler_address, callback=replace_a_worker)
    assert result.iterations == 6 and result.lower_bound > first.lower_bound and result.gap is not None
    assert len(keepers) == 2 and gone[0] not in keepers
    wait_for(lambda: not cluster.scheduler.tasks)


@pytest.mark.slow
def test_sigterm_leaves_the_policy_of_a_spread_training(cluster, tmp_path):
    model = f"{ROOT / 'examples' / 'reservoir.py'}:build"
    options = [
        "--scheduler",
        cluster.scheduler_address,
        "--rule",
        "iterations",
        "--time-limit",
        "600",
        "--out",
        tmp_path,
    ]
    with subprocess.Popen(
        [sys.executable, "-m", "sqdp_cli", "solve", model, *options], stdout=subprocess.PIPE, text=True
    ) as child:
        wait_for(lambda: any(len(log.read_text().splitlines()) > 3 for log in tmp_path.rglob("*.csv*")))
        child.terminate()
        assert "--scheduler" in child.communicate()[0] and child.returncode == 130
    assert (tmp_path / "policy.json").exists()


@pytest.mark.filterwarnings("ignore")
def test_a_lost_scheduler_leaves_the_policy(tmp_path):
    model = long_model()
    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp://", host="127.0.0.1", dashboard_address=None, silence_logs=60
    ) as small:
        result = train(
            model, scheduler=small.scheduler_address, callback=lambda row: row["iteration"] == 2 and small.close()
        )
    assert result.status == "interrupted" and "lost the scheduler" in result.reason
    result.policy.save(tmp_path / "policy.json")
    assert Policy.load(tmp_path / "policy.json", model).value(1).value == pytest.approx(result.lower_bound)


def test_only_policies_are_spread():
    with pytest.raises(InputError, match="only sddp and sqdp"):
        train(random_graph(0).build(), "extensive-form", scheduler="tcp://127.0.0.1:1")


def test_a_replica_is_not_spilled_to_disk(cluster):
    def spill_all(dask_worker):
        while dask_worker.data.fast:
            dask_worker.data.evict()

    options = {"max_iterations": 4, "samples": 0, "rule": "iterations", "scheduler": cluster.scheduler_address}
    with Client(cluster, set_as_default=False) as client:
        spilled = train(long_model(), callback=lambda row: client.run(spill_all), **options)
    assert bounds(spilled) == bounds(train(long_model(), **options))


def test_a_scheduler_that_never_answers_cannot_outlast_the_time_limit():
    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(InputError, match="cannot connect: no answer"):
        train(long_model(), scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}", time_limit=0.1)


def test_connections_that_end_in_any_order_leave_the_logs_as_they_were(cluster):
    logger = logging.getLogger("distributed.client")
    before = logger.level, list(logger.filters)
    first, second = (connect(cluster.scheduler_address, "") for _ in range(2))
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert not logger.filter(logging.makeLogRecord({}))
    second.__exit__(None, None, None)
    assert (logger.level, logger.filters) == before


def test_a_scheduler_can_read_our_tasks_without_the_package():
    submitted = []
    client = SimpleNamespace(status="running", submit=lambda *call, **options: submitted.append(call))
    Connection(client, "", "").submit(code_hash)
    named = {
        argument for opcode, argument, _ in pickletools.genops(pickle.dumps(submitted)) if isinstance(argument, str)
    }
    assert not any("sqdp" in name for name in named)
    ((function, call),) = submitted
    assert function(call) == code_hash()


def test_a_worker_that_restarts_at_its_old_address_gets_a_new_replica():
    futures = []

    def submit(*call, **options):
        futures.append(SimpleNamespace(key=len(futures), status="finished"))
        return futures[-1]

    workers = DaskWorkers(SimpleNamespace(threads=lambda deadline: {"worker": 1}, submit=submit))
    assert workers.names(Solver()) == workers.names(Solver()) == [0]
    futures[0].status = "lost"
    assert workers.names(Solver()) == [1]
