"""Models from files."""

from pathlib import Path

from pydantic import Field

from sqdp_cli.core import limits
from sqdp_cli.core.errors import InputError, located
from sqdp_cli.core.parameters import Count, Parameters, validate
from sqdp_cli.formats.smps.files import smps_files
from sqdp_cli.formats.smps.model import read_smps
from sqdp_cli.formats.sof.model import read_sof
from sqdp_cli.models.graphs.multistage import MultistageModel
from sqdp_cli.models.risk.kinds import AnyRisk
from sqdp_cli.models.two_stage import TwoStageModel


class _Sample(Parameters):
    outcomes: Count = Field(le=limits.SMPS_OUTCOMES)


def read_model(
    path: str | Path,
    *,
    risk: AnyRisk | None = None,
    bound: float | None = None,
    core: str | Path | None = None,
    time: str | Path | None = None,
    outcomes: int | None = None,
) -> MultistageModel | TwoStageModel:
    """Read a model from a StochOptFormat 1.x file, or from the files of an SMPS problem.

    Args:
        path: The StochOptFormat file, the stoch file, or a .smps file that lists three. Each may be compressed.
        risk: A `Risk`, `Entropic` or `ChiSquared`. By default the expected cost is optimised.
        bound: A limit on the cost that follows any node, as in `MultistageModel.graph`. By default it is derived.
        core: The core file of an SMPS problem. By default it has the stem of `path`.
        time: The time file of an SMPS problem. By default it has the stem of `path`.
        outcomes: The most outcomes that a period of an SMPS problem keeps. One that has more gets a stratified sample
            of this size. By default only a problem that cannot be listed is sampled.

    Returns:
        A `MultistageModel`, whose outcomes map the file's random variables to values. A two-stage SMPS problem with
        fixed recourse and too many scenarios to list gives a `TwoStageModel`, unless `outcomes` is given.

    Raises:
        InputError: A file cannot be read or is malformed, or its model is not convex and continuous.

    Example:
        >>> from pathlib import Path
        >>> from sqdp_cli import read_model, train
        >>> files = {
        ...     "shop.cor": "NAME shop;ROWS; N cost; G need;COLUMNS; early cost 2 need 1; late cost 3 need 1;ENDATA",
        ...     "shop.tim": "TIME shop;PERIODS; early cost now; late need later;ENDATA",
        ...     "shop.sto": "STOCH shop;INDEP DISCRETE; RHS need 1 0.5; RHS need 3 0.5;ENDATA",
        ... }
        >>> for name, lines in files.items():
        ...     _ = Path(name).write_text(lines.replace(";", "\\n"))
        >>> print(f"{train(read_model('shop.sto')).lower_bound:.2f}")
        5.00
    """
    if outcomes is not None:
        outcomes = validate(_Sample, {"outcomes": outcomes}).outcomes
    files = smps_files(Path(path), None if core is None else Path(core), None if time is None else Path(time))
    if files is not None:
        return read_smps(files, risk, bound, outcomes)
    with located(path):
        if outcomes is not None:
            raise InputError("`outcomes` is for SMPS problems; a StochOptFormat file lists its own")
        return read_sof(Path(path), risk, bound)
