"""`sqdp report`, on a copy of the committed results."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from conftest import ROOT
from sqdp_cli.reports.paper.deterministic import paper_table
from sqdp_cli.reports.paper.results import Results


@pytest.fixture
def stored_results(sqdp):
    return Path(
        shutil.copytree(ROOT / "results", "results", ignore=shutil.ignore_patterns("logs", ".runs", "solutions"))
    )


def verdict_on(claim, folder):
    line = next(line for line in (folder / "README.md").read_text(encoding="utf-8").splitlines() if claim in line)
    return line.split("|")[2].strip()


def test_verdicts_follow_the_data(sqdp, stored_results):
    assert sqdp("report").exit_code == 0
    assert verdict_on("Table 2: QCSC's iteration counts", stored_results) == "reproduced"
    runs = stored_results / "cb3ii" / "runs.csv"
    runs.write_text(runs.read_text().replace("QCSC,0,converged,6,", "QCSC,0,converged,60,"))
    shutil.rmtree(stored_results / "multistage")
    assert sqdp("report").exit_code == 0
    assert verdict_on("Table 2: QCSC's iteration counts", stored_results) == "differs"
    assert verdict_on("Table 6", stored_results) == "not run"


@pytest.mark.parametrize(("lead", "expected"), [(3, "reproduced"), (1.2, "tie"), (0.8, "tie"), (0.4, "differs")])
def test_times_within_their_noise_tie(stored_results, lead, expected):
    path = stored_results / "maxquad" / "runs.csv"
    runs = pd.read_csv(path)
    is_qcsc = runs.method == "qcsc"
    runs["seconds"] = runs.mu.rdiv(1) * is_qcsc.map({True: 1, False: lead})
    runs.loc[is_qcsc & (runs.mu == 1), "iterations"] = 174  # as on some processors
    runs.to_csv(path, index=False)
    fastest, counts, *_ = paper_table("maxquad", Results(stored_results)).verdicts
    assert (fastest.verdict, counts.verdict) == (expected, "reproduced")


def test_results_of_another_format_or_none_are_refused(sqdp, stored_results):
    assert "holds no results" in sqdp("report", "nowhere").stderr
    provenance = stored_results / "badguy" / "provenance.json"
    provenance.write_text(json.dumps(json.loads(provenance.read_text()) | {"format_version": 2}))
    assert "format version 2" in sqdp("report").stderr
