"""Models to files."""

from __future__ import annotations

import bz2
import gzip
import json
import lzma
from collections.abc import Callable
from functools import partial
from pathlib import Path

from sqdp_cli.core.errors import InputError, located, warn
from sqdp_cli.core.files import write_atomically
from sqdp_cli.formats.sof.graph_writer import GraphWriter
from sqdp_cli.models.graphs.multistage import MultistageModel
from sqdp_cli.models.two_stage import TwoStageModel

_COMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": partial(gzip.compress, compresslevel=6, mtime=0),
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
}
_OTHER_FORMATS = {".sto", ".cor", ".tim", ".smps", ".mps", ".lp", ".py"}


def write_model(model: MultistageModel, path: str | Path) -> None:
    """Write a model as a StochOptFormat 1.0 file, which `read_model` and other programs can read.

    The format holds no risk measure and no `bound`. A warning names each thing that is left out.

    Args:
        model: A `MultistageModel`. A fitted process is written as the nodes, states and outcomes that it has made.
        path: The file, which is compressed if its name ends in .gz, .bz2 or .xz. An earlier file is replaced whole
            or not at all.

    Raises:
        InputError: The format cannot hold the model, or the path is a folder or has the ending of another format.
        OSError: The file cannot be written.

    Example:
        >>> from sqdp_cli import MultistageModel, Stage, read_model, train, write_model
        >>> stage = Stage(["x"], cost=1, outcomes=[{"lower": 1}, {"lower": 3}])
        >>> write_model(MultistageModel([stage] * 2), "model.sof.json")
        >>> print(f"{train(read_model('model.sof.json')).lower_bound:.2f}")
        4.00
    """
    if isinstance(model, TwoStageModel):
        raise InputError(
            "StochOptFormat lists every outcome, and this two-stage model draws its own; "
            "for an SMPS problem, `outcomes` or --outcomes gives a sample that can be written"
        )
    if not isinstance(model, MultistageModel):
        raise InputError(f"StochOptFormat holds a MultistageModel, not a {type(model).__name__}")
    path = Path(path)
    compress = _COMPRESSORS.get(path.suffix.lower())
    with located(path):
        if path.is_dir():
            raise InputError("this is a folder; name a file, such as model.sof.json")
        if (path.with_suffix("") if compress else path).suffix.lower() in _OTHER_FORMATS:
            raise InputError("only StochOptFormat can be written; give the file a name such as model.sof.json")
        writer = GraphWriter(model)
    for omission in writer.omissions:
        warn(f"{path}: {omission}")
    content = (json.dumps(writer.document, allow_nan=False, separators=(",", ":")) + "\n").encode()
    write_atomically(path, compress(content) if compress else content)
