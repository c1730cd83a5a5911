"""Every call that worked in a release still gives that release's answer, on seeded random models.

tests/support/seeded_calls.py recorded the answers, and can record and check any number of seeds.
"""

from pathlib import Path

import numpy as np
import pytest

from seeded_calls import breaks, read_lines
from seeded_models import KINDS

STORED = Path(__file__).parents[1] / "stored"
RECORDED = [
    pytest.param(release, line, id=f"v{release}-seed{line['seed']}")
    for release in KINDS
    for line in read_lines(STORED / f"v{release}" / "calls.jsonl")
]


@pytest.mark.parametrize(("release", "line"), RECORDED)
def test_a_seeded_model_gets_the_released_answers(release, line, tmp_path):
    assert breaks(release, line, tmp_path) == []


def test_a_changed_figure_and_a_lost_name_are_noticed(tmp_path):
    line = read_lines(STORED / "v1" / "calls.jsonl")[0]
    decision = line["answers"]["save and load"]
    line["answers"] = {"save and load": {"trade": (np.array(decision["trade"]) + 0.1).tolist(), "lost": 1.0}}
    found = breaks(1, line, tmp_path)
    assert found[0].startswith("save and load: trade")
    assert found[-1] == "save and load: lost was 1.0 and is missing"
