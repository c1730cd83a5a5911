"""Models from files."""

from pathlib import Path

from sqdp_cli.errors import located
from sqdp_cli.formats.sof import read_sof
from sqdp_cli.models.multistage import MultistageModel
from sqdp_cli.models.risk import Risk


def read_model(path: str | Path, *, risk: Risk | None = None, bound: float | None = None) -> MultistageModel:
    """Read a StochOptFormat 1.x file, plain or gzipped. `bound` is as for `MultistageModel.graph`."""
    with located(path):
        return read_sof(Path(path), risk, bound)
