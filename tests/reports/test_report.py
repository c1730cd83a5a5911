"""`sqdp report`, on a copy of the committed results."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import quantile_test

from conftest import ROOT
from sqdp_cli.paper.deterministic import paper_table
from sqdp_cli.paper.multistage_speed import speed
from sqdp_cli.paper.results import Results
from sqdp_cli.paper.timing import time_ratio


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


def timed(runs, times):
    """The runs with these times, of which each run has a list."""
    listed = [" ".join(map(str, own)) for own in times]
    return runs.assign(cpu_seconds=list(map(np.median, times)), cpu_seconds_of_repeats=listed)


@pytest.mark.parametrize(("lead", "expected"), [(3, "reproduced"), (1.1, "tie"), (0.9, "tie"), (0.4, "differs")])
def test_a_busy_machine_flips_no_verdict(stored_results, lead, expected):
    path, rng = stored_results / "maxquad" / "runs.csv", np.random.default_rng(0)
    runs = pd.read_csv(path)
    for _ in range(3):
        machine = rng.uniform(1, 4, 15)  # its speed in each round
        times = [machine * rng.uniform(0.95, 1.05, 15) * (1 if name == "qcsc" else lead) for name in runs.method]
        for own in times:
            own[rng.integers(15)] *= 20
        timed(runs, times).to_csv(path, index=False)
        assert paper_table("maxquad", Results(stored_results)).verdicts[0].verdict == expected


@pytest.mark.parametrize("rounds", [6, 9, 15])
def test_the_interval_of_a_ratio_is_the_sign_tests(rounds):
    ratios = np.random.default_rng(0).lognormal(size=rounds)
    runs = timed(pd.DataFrame(index=[0, 1]), [ratios, np.ones(rounds)])
    expected = quantile_test(ratios).confidence_interval(0.95)
    assert time_ratio(runs[:1], runs[1:]) == pytest.approx((np.median(ratios), *expected))


def test_the_library_decides_on_speed_and_both_solvers_are_shown(stored_results):
    library = stored_results / "library_multistage"
    shutil.rmtree(library, ignore_errors=True)
    shutil.copytree(stored_results / "multistage", library)
    provenance = library / "provenance.json"
    provenance.write_text(provenance.read_text().replace('"solver": "auto"', '"solver": "clarabel"'))
    runs = pd.read_csv(library / "runs.csv")
    for lead, expected in ((8, "reproduced"), (1, "differs")):
        timed(runs, [[lead if name == "sddp" else 1] for name in runs.method]).to_csv(library / "runs.csv", index=False)
        _, verdict, evidence = speed(6, "multistage", Results(stored_results)).verdicts[0]
        assert verdict == expected and f"{lead}.0 times as long on Clarabel and" in evidence


def test_the_other_reading_is_shown_and_named_in_the_verdict(stored_results):
    runs = Results(stored_results).beside_paper("cb3ii")
    shutil.rmtree(stored_results / "readings_cb3ii", ignore_errors=True)
    other = Path(shutil.copytree(stored_results / "cb3ii", stored_results / "readings_cb3ii"))
    runs = runs[runs.method.isin(["qcsc", "level-bundle"])].assign(iterations=runs.iterations_paper)
    runs.replace({"LVL": "Other"})[pd.read_csv(other / "runs.csv").columns].to_csv(other / "runs.csv", index=False)
    section = paper_table("cb3ii", Results(stored_results))
    assert section.blocks[1].count("| Other") == section.blocks[1].count("| LVL") == 3
    assert section.verdicts[2].verdict == "by the reading" and "Other: 3 of 3" in section.verdicts[2].evidence


@pytest.mark.usefixtures("blank_pictures")
def test_the_report_counts_the_fallbacks_of_a_library(sqdp):
    assert sqdp("run", "two_cuts", "--solver", "osqp", "--out", "results/two_cuts").exit_code == 0
    runs = pd.read_csv("results/two_cuts/runs.csv")
    runs.assign(fallbacks=1234).to_csv("results/two_cuts/runs.csv", index=False)
    assert f"On OSQP, {runs.solves[0]} solves had 1,234 fallbacks." in sqdp("report").stdout


def test_results_of_another_format_or_none_are_refused(sqdp, stored_results):
    assert "holds no results" in sqdp("report", "nowhere").stderr
    provenance = stored_results / "badguy" / "provenance.json"
    provenance.write_text(json.dumps(json.loads(provenance.read_text()) | {"format_version": 2}))
    assert "format version 2" in sqdp("report").stderr
