"""`sqdp convert`: a model as a StochOptFormat file."""

from pathlib import Path
from typing import cast

from sqdp_cli.commands.build_progress import watched_build
from sqdp_cli.commands.opening import Source, open_model
from sqdp_cli.core.errors import InputError
from sqdp_cli.formats.writing import write_model
from sqdp_cli.models.graphs.multistage import MultistageModel


def convert(source: Source, out: Path) -> None:
    with watched_build(False, None):
        _, recipe, folder, problem = open_model(source)
    if out.exists() and any(file.exists() and out.samefile(file) for file in recipe.files(folder)):
        raise InputError(f"{out}: the model was read from this file; write to another")
    write_model(cast(MultistageModel, problem), out)  # it refuses the other kinds
    print(f"Model: {out}")
