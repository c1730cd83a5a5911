"""Models from files."""

from pathlib import Path

from sqdp_cli.errors import located
from sqdp_cli.formats.smps.model import read_smps, smps_files
from sqdp_cli.formats.sof.model import read_sof
from sqdp_cli.models.graphs.multistage import MultistageModel
from sqdp_cli.models.graphs.risk import Risk
from sqdp_cli.models.two_stage import TwoStageModel


def read_model(
    path: str | Path,
    *,
    risk: Risk | None = None,
    bound: float | None = None,
    core: str | Path | None = None,
    time: str | Path | None = None,
) -> MultistageModel | TwoStageModel:
    """Read a StochOptFormat 1.x file, or the stoch file of an SMPS problem, plain or gzipped.

    `core` and `time` name the other SMPS files where their stems differ. A two-stage SMPS problem with too many
    scenarios to list gives a `TwoStageModel`. `bound` is as for `MultistageModel.graph`.
    """
    files = smps_files(Path(path), None if core is None else Path(core), None if time is None else Path(time))
    if files is not None:
        return read_smps(files, risk, bound)
    with located(path):
        return read_sof(Path(path), risk, bound)
