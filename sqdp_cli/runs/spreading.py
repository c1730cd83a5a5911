"""The workers that a run may spread its training over."""

from contextlib import AbstractContextManager, nullcontext

from sqdp_cli.core.errors import InputError
from sqdp_cli.methods.base import Method
from sqdp_cli.training.spreading.coordinator import Workers
from sqdp_cli.training.spreading.on_dask import dask_workers


def spread(
    method: Method, scheduler: str | None, time_limit: float | None = None
) -> AbstractContextManager[Workers | None]:
    if scheduler is None:
        return nullcontext()
    if not isinstance(scheduler, str):
        raise InputError(
            "scheduler must be an address, such as 'tcp://127.0.0.1:8786' or a cluster's scheduler_address"
        )
    if not method.trains_policy:
        raise InputError(f"only sddp and sqdp can spread a training over a cluster, and {method.name} cannot")
    return dask_workers(scheduler, time_limit)
