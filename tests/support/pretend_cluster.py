"""Replicas that take turns in this process, and get the same bytes as those on a cluster."""

from contextlib import nullcontext
from unittest import mock

from sqdp_cli import train
from sqdp_cli.training.spreading.replica import Replica


class PretendWorkers:
    def __init__(self, count):
        self.count = count
        self.bytes = 0  # in both directions, after the model
        self.model_bytes = 0

    def start(self, graph, solver):
        self.model_bytes = len(graph)
        self.replicas = {str(number): Replica(graph, solver, 1) for number in range(self.count)}

    def names(self, solver):
        return list(self.replicas)

    def ask(self, requests, solver):
        replies = {name: self.replicas[name].serve(request) for name, request in requests.items()}
        self.bytes += sum(map(len, [*requests.values(), *replies.values()]))
        return replies

    def train(self, *arguments, **options):
        with mock.patch("sqdp_cli.runs.spreading.dask_workers", lambda address, time_limit: nullcontext(self)):
            return train(*arguments, scheduler="pretend", **options)
