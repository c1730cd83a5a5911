"""SMPS files as people write them, damaged ones, the limits, and the command line."""

import bz2
import contextlib
import gzip
import json
import lzma
import re
import textwrap
from pathlib import Path

import pytest
from hypothesis import given, settings, strategies as st

from smps_files import CORE, INDEP, NEWS_CORE, NEWS_STOCH, NEWS_TIME, SCENARIOS, TIME, WITH_BLOCKS, write
from sqdp_cli import InputError, Risk, TwoStageModel, read_model, train
from sqdp_cli.commands import build_progress
from sqdp_cli.core import limits

NEWS = {"cor": NEWS_CORE, "tim": NEWS_TIME, "sto": NEWS_STOCH}
UNIFORM = "STOCH\nINDEP UNIFORM\n RHS DEMAND 0 12\nENDATA\n"

pytestmark = pytest.mark.usefixtures("blank_pictures")


def news(folder, **changed):
    texts = NEWS | changed
    return write(folder, texts["cor"], texts["tim"], texts["sto"])


def in_fixed_columns(text):
    lines = []
    for line in text.splitlines():
        fields = line.split()
        if line[0] == " ":
            fields = fields if len(fields[0]) <= 2 else ["", *fields]
            line = " {:2} {:8}  {:8}  {:>12}   {:8}  {:>12}".format(*fields, *[""] * 4)
        lines.append(line)
    return "\n".join(lines)


def fingerprint(path, **options):
    return read_model(path, **options)._graph.fingerprint


@pytest.mark.parametrize(
    "rewrite",
    [
        lambda text: re.sub(" +", "\t", text).encode(),
        lambda text: text.replace("\n", "  \r\n").encode() + b"\x1a",
        lambda text: b"* \xe9\xe8\xe0\xfc\x81 in Latin-1\n\n" + text.rstrip().encode(),
        lambda text: text.encode("utf-16"),
        lambda text: gzip.compress(text.encode()),
        lambda text: text.replace(" 0.25", " .25E+00").replace(" 0.75", " 7.5D-1").replace(" 20", " +20.").encode(),
        lambda text: text.replace("STOCH", "NAME").replace(" news", "").replace(" LATER 0", " 0").encode(),
        lambda text: text.replace("SELL", "S*1").replace("BUY", "BOUNDS").replace("STOCK", "Lagerä").encode(),
        lambda text: text.replace("SELL", "UP").replace("BUY", "SC").encode(),
        lambda text: text.replace("BUY BUDGET NOW", "BUY COST NOW").encode(),
        lambda text: text.replace(" RHS BUDGET", " RIGHT BUDGET").encode(),
        lambda text: text.replace(" RHS BUDGET", " BUDGET").replace("UP BND", "UP").encode(),
        lambda text: (
            text.replace(" L STOCK", " N NOTE\n L STOCK").replace(" BUY STOCK -1", " BUY STOCK -1 NOTE 7").encode()
        ),
        lambda text: (
            text.replace(" L STOCK", " N NOTE\n L STOCK").replace(" BUY COST", " BUY NOTE 7\n BUY COST").encode()
        ),
        lambda text: text.replace(" UP BND BUY 30", " UP BND BUY 30\n UP BND SELL 1e30").encode(),
        lambda text: bz2.compress(text.encode()),
        lambda text: lzma.compress(text.encode()),
        lambda text: textwrap.indent(f"*NAME old\n{text}".replace("COLUMNS", "COLUMNS\n*SELL COST 1"), " ").encode(),
        lambda text: re.sub("(?m)^ ", "", text).encode(),
        lambda text: text.replace("LATER", "Stage 1").replace("NOW", "Stage 0").encode(),
        lambda text: ("$ about\n" + re.sub("(?m)(?<=[15T])$", " $a note 7", text)).encode(),
        lambda text: text.replace("STOCK", "$STOCK").replace("SELL", "*SELL").replace("COST\n", "COST $ x\n").encode(),
        lambda text: text.replace("ROWS\n", "OBJNAME\n COST\nOBJSENSE\n Minimise\nROWS\n N NOTE\n").encode(),
        lambda text: text.replace("DEMAND 5", "DEMAND 5\nRHS\n RHS BUDGET 20.0").encode(),
        lambda text: text.replace(" RHS BUDGET", " RHS news BUDGET").encode(),
        lambda text: text.replace(" SELL COST", " M 'MARKER' 'INTORG'\n M 'MARKER' 'INTEND'\n SELL COST").encode(),
        lambda text: (
            text.replace(" L DEMAND", " L DEMAND\n G FREE")
            .replace("SELL DEMAND 1", "SELL DEMAND 1 FREE 1")
            .replace("BOUNDS", " RHS FREE -1e30\nRANGES\n R BUDGET 1e30\nBOUNDS")
            .encode()
        ),
        lambda text: in_fixed_columns(text).replace("STOCK", "A ROW").replace("SELL", "Y  1").encode(),
    ],
)
@pytest.mark.filterwarnings("error")
def test_other_ways_to_write_the_same_problem(tmp_path, rewrite):
    path = news(tmp_path)
    clean = fingerprint(path)
    rewritten = {suffix: rewrite(text) for suffix, text in NEWS.items()}
    assert rewritten != {suffix: text.encode() for suffix, text in NEWS.items()}
    for suffix, content in rewritten.items():
        path.with_suffix(f".{suffix}").write_bytes(content)
    assert fingerprint(path) == clean


def test_finding_the_three_files(tmp_path):
    clean = fingerprint(news(tmp_path))
    for old, new in (("model.sto", "A.STO.gz"), ("model.cor", "A.mps"), ("model.tim", "periods.txt")):
        (tmp_path / old).rename(tmp_path / new)
    assert fingerprint(tmp_path / "A.STO.gz", time=tmp_path / "periods.txt") == clean
    for name, options, message in (
        ("A.STO.gz", {}, r"no time file A\.tim beside it; name one with --time"),
        ("A.STO.gz", {"time": "absent.tim"}, r"absent\.tim: cannot be read"),
        ("A.mps", {}, "this is a core file"),
        ("B.sto", {}, r"B\.sto: cannot be read"),
        ("B.sof.json", {"core": "A.mps"}, "only an SMPS problem has a core file"),
    ):
        with pytest.raises(InputError, match=message):
            read_model(tmp_path / name, **options)


@pytest.mark.parametrize(
    ("suffix", "old", "new", "line", "message"),
    [
        ("cor", "COST 1 ", "COST 1.O ", 8, "'1.O' is not a number"),
        ("cor", "COST 1 ", "COST 1,5 ", 8, "not a number"),
        ("cor", "COST 1 ", "COST nan ", 8, "not a number"),
        ("cor", "COST 1 ", "COST 1e20 ", 8, "too large"),
        ("cor", "STOCK -1", "STOCK", 9, "expected a column"),
        ("cor", " SELL DEMAND", " BUY DEMAND", 11, "must follow one another"),
        ("cor", " SELL COST", " M 'MARKER' 'INTORG'\n SELL COST", 10, "integer variables"),
        ("cor", "UP BND BUY 30", "BV BND BUY", 15, "integer"),
        ("cor", "BUY 30", "BUY -1", 15, "lower bound 0 and the upper bound -1"),
        ("cor", "UP BND BUY 30", "LO BND BUY 1e30", 15, "no finite value"),
        ("cor", " L DEMAND", " L STOCK", 6, "already"),
        ("cor", " L DEMAND", " X DEMAND", 6, "row type"),
        ("cor", "BOUNDS", "SOS", 14, "unknown section 'SOS'"),
        ("cor", "ENDATA", "QUADOBJ\n BUY BUY 1 SELL 2\n SELL SELL 1\nENDATA", 16, "not convex"),
        ("cor", "ENDATA", "QUADOBJ\n BUY SELL 2\nENDATA", 16, "not convex"),
        ("cor", "ENDATA", "QUADOBJ\n BUY SOLD 1\nENDATA", 17, "unknown column"),
        ("cor", "ENDATA", "QCMATRIX STOCK\n BUY BUY 1\nENDATA", 16, "quadratic constraints"),
        ("cor", "BUDGET 20", "BUDGET -1e30", 13, "no finite value"),
        ("cor", "ROWS", "OBJNAME STOCK\nROWS", 8, "unknown row of type N"),
        ("sto", "DEMAND 8", "DEMAND -1e30", 4, "too large"),
        ("sto", "0.75", "0.7", 3, "sum to 0.95"),
        ("cor", "ROWS", "OBJSENSE\n MOST\nROWS", 3, "unknown sense"),
        ("tim", "PERIODS", "PERIODS EXPLICIT", 2, "explicit time files"),
        ("tim", "SELL", "SOLD", 4, "unknown column"),
        ("tim", "SELL", "BUY", 4, "must start after"),
        ("tim", "BUY BUDGET", "BUY STOCK", 3, "first column and first row"),
        ("tim", "SELL STOCK", "SELL DEMAND", 4, "the row 'STOCK' of the earlier period"),
        ("tim", " SELL STOCK LATER\n", "", 4, "at least two periods"),
        ("sto", "0.75", "0.7489", 3, "sum to 0.9989"),
        ("sto", "0.75", "-0.75", 4, "not between 0 and 1"),
        ("sto", "DISCRETE", "GAMMA", 2, "INDEP GAMMA is not supported"),
        ("sto", "INDEP DISCRETE", "BLOCKS LINTR", 2, "not supported"),
        ("sto", "INDEP DISCRETE", "CHANCE", 2, "unknown section"),
        ("sto", "INDEP", "BLOCKS", 3, "expected BL"),
        ("sto", "DISCRETE", "UNIFORM", 3, "is empty"),
        ("sto", "DISCRETE", "NORMAL", 4, "has a distribution already"),
        ("sto", "RHS DEMAND 4", "RHZ DEMAND 4", 3, "did you mean 'RHS'"),
        ("sto", "RHS DEMAND 4", "RANGES DEMAND 4", 3, "has no range"),
        ("sto", "RHS DEMAND 4", "SELL BUDGET 4", 3, "later period"),
        ("sto", "RHS DEMAND 4", "BUY COST 4", 3, "not known until 'LATER'"),
        ("sto", "4 LATER", "4 SOON", 3, "unknown period"),
        ("sto", "8 LATER", "8 NOW", 4, "another period"),
        ("sto", "ENDATA", "SCENARIOS\nENDATA", 5, "cannot be mixed"),
        ("sto", "ENDATA", "BLOCKS\n BL B LATER 1\n RHS DEMAND 1\nENDATA", 7, "has a distribution already"),
        ("sto", "ENDATA", "BLOCKS\n BL B LATER 1\nENDATA", 6, "no entries"),
        ("sto", "ENDATA", "INDEP ADD\n UP BND SELL 1 1\nENDATA", 6, "needs a finite value"),
        ("sto", "ENDATA", "INDEP\n UP BND SELL 1 0.5\n UP BND SELL -1 0.5\nENDATA", 7, "lower bound 0"),
        ("sto", "ENDATA", "INDEP NORMAL\n UP BND SELL 9 1\nENDATA", 6, "lower bound 0"),
        ("sto", "INDEP DISCRETE", "SCENARIOS\n SC A B 1 LATER", 3, "unknown earlier scenario 'B'"),
        ("sto", "INDEP DISCRETE", "SCENARIOS\n SC A ROOT 1 LATER\n RHS BUDGET 1", 4, "not known until"),
        ("sto", "ENDATA", "INDEP NORMAL\n RHS STOCK 0 NOW 1\nENDATA", 6, "continuous and known before its period"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*first decision knows")
def test_damage_is_refused_with_file_and_line(tmp_path, suffix, old, new, line, message):
    assert old in NEWS[suffix]
    with pytest.raises(InputError, match=rf"model\.{suffix}: line {line}: .*{message}"):
        read_model(news(tmp_path, **{suffix: NEWS[suffix].replace(old, new)}))


@pytest.mark.parametrize(
    ("suffix", "old", "new", "line", "message"),
    [
        ("cor", "ENDATA\n", "", 15, "cut short"),
        ("tim", "ENDATA\n", "", 4, "cut short"),
        ("sto", "ENDATA\n", "", 4, "cut short"),
        ("cor", "ENDATA\n", "ENDATA\nROWS\n", 17, "more after ENDATA"),
        ("cor", "STOCK -1", "STOCK -1 DEMAND -1e-13", 9, "taken for zero"),
        ("cor", "STOCK -1", "STOCK -1 STOK -1", 9, "did you mean 'STOCK'"),
        ("cor", "STOCK -1", "STOCK -1 BUDGET -1", 9, "-1 is ignored, .* has the value 1 already"),
        ("cor", "BUDGET 1", "BUDGET 1 00008", 8, "what follows the second number"),
        ("cor", "BUY 30", "BUY 30\n UP BND BUY 2", 16, "has the value 30 already"),
        ("cor", "BUY 30", "BUY 30\n UP BND A 2\n FR BND B", 16, "unknown column 'A'.*1 more"),
        ("cor", " DEMAND 5", "\n OTHER DEMAND 5", 14, "second vector"),
        ("cor", "BOUNDS", "RANGES\n R COST 1\nBOUNDS", 15, "unknown row 'COST'"),
    ],
)
def test_what_could_hide_damage_is_read_with_a_warning(tmp_path, suffix, old, new, line, message):
    clean = fingerprint(news(tmp_path))
    with pytest.warns(UserWarning, match=rf"model\.{suffix}: line {line}: .*{message}"):
        assert fingerprint(news(tmp_path, **{suffix: NEWS[suffix].replace(old, new)})) == clean


def test_a_core_with_no_objective(tmp_path):
    with pytest.warns(UserWarning, match=r"model\.cor: line 6: there is no objective"):
        model = read_model(news(tmp_path, cor=re.sub(r" N COST\n| COST \S+", "", NEWS_CORE)))
    assert train(model).lower_bound == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("names", [("B.COR.GZ", "b.Tim.bz2", "B.STO.GZ"), ("a.core", "a.time.xz", "a.sce")])
def test_other_suffixes_and_a_list_of_the_files(tmp_path, names):
    clean = fingerprint(news(tmp_path))
    for suffix, name in zip(NEWS, names, strict=True):
        (tmp_path / f"model.{suffix}").rename(tmp_path / name)
    (tmp_path / "all.smps").write_text("\r\n".join(["* the files", *reversed(names)]))
    assert fingerprint(tmp_path / names[2]) == fingerprint(tmp_path / "all.smps") == clean


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("model.txt", NEWS_STOCH.encode(), "the format is unknown.* SMPS"),
        ("model.smps", b"model.cor\nmodel.sto", "expected the names of a core file"),
        ("model.sto", b"", "the file is empty"),
        ("model.sto", bz2.compress(NEWS_STOCH.encode())[:-9], "bzip2 data are damaged"),
    ],
)
def test_files_of_another_kind(tmp_path, name, content, message):
    news(tmp_path)
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        read_model(tmp_path / name)


@pytest.mark.parametrize("third", ["0.333", "0.33", "0.3334"])
def test_rounded_thirds(tmp_path, third):
    stoch = "STOCH\nINDEP\n" + "".join(f" RHS DEMAND {demand} {third}\n" for demand in (2, 6, 9)) + "ENDATA"
    with pytest.warns(UserWarning, match="normalised"):
        assert train(read_model(news(tmp_path, sto=stoch))).lower_bound == pytest.approx(6 - (2 + 6 + 6))


def test_a_lost_outcome_is_not_taken_for_rounding(tmp_path):
    stoch = "STOCH\nINDEP\n" + "".join(f" RHS DEMAND {demand} 0.01\n" for demand in range(99)) + "ENDATA"
    with pytest.raises(InputError, match=r"sum to 0\.99,"):
        read_model(news(tmp_path, sto=stoch))


def test_probabilities_that_nearly_sum_to_one(tmp_path):
    with pytest.warns(UserWarning, match=r"model\.sto: line 3: .* sum to 1\.0009, not to 1; they are normalised"):
        model = read_model(news(tmp_path, sto=NEWS_STOCH.replace("0.75", "0.7509")))
    assert train(model).lower_bound == pytest.approx(8 - 3 * (0.25 * 4 + 0.7509 * 8) / 1.0009, rel=1e-7)


def test_limits(tmp_path, monkeypatch):
    two_stages = news(tmp_path)
    three_stages = write(tmp_path, CORE, TIME, INDEP, "three")
    tree = write(tmp_path, CORE, TIME, SCENARIOS, "tree")
    for limit, value, path, message in (
        ("MODEL_BYTES", 100, two_stages, r"model\.cor: larger than the limit"),
        ("VARIABLES", 1, two_stages, r"model\.cor: line 10: .* limit of 1"),
        ("STAGES", 2, three_stages, r"three\.tim: line 5: .* limit of 2"),
        ("SMPS_OUTCOMES", 4, three_stages, r"three\.sto: line \d+: .* limit of 4"),
        ("SMPS_OUTCOMES", 4, tree, r"tree\.sto: line \d+: .* limit of 4"),
        ("NUMBERS", 100, three_stages, r"three\.sto: line \d+: .* more numbers than the limit"),
    ):
        with monkeypatch.context() as patch:
            patch.setattr(limits, limit, value)
            with pytest.raises(InputError, match=message):
                read_model(path)
    monkeypatch.setattr(limits, "SMPS_LISTED", 1)
    assert isinstance(read_model(two_stages), TwoStageModel)
    assert read_model(two_stages, risk=Risk(0.5, 0.1)).risk == Risk(0.5, 0.1)


WORDS = [*sorted(set((CORE + TIME + INDEP + WITH_BLOCKS + SCENARIOS).split())), "", "\n", "1e14", "-inf", "NORMAL"]
PROBLEMS = [(CORE, TIME, stoch) for stoch in (INDEP, WITH_BLOCKS, SCENARIOS)] + [(NEWS_CORE, NEWS_TIME, UNIFORM)]


@st.composite
def damaged(draw):
    """With a word replaced, a line moved or lost, or some bytes changed, in one of the three files."""
    files = [text.encode() for text in draw(st.sampled_from(PROBLEMS))]
    chosen, damage = draw(st.integers(0, 2)), draw(st.sampled_from(["word", "word", "line", "bytes"]))
    data = files[chosen]
    if damage == "word":
        word = draw(st.sampled_from(list(re.finditer(rb"\S+", data))))
        data = data[: word.start()] + draw(st.sampled_from(WORDS)).encode() + data[word.end() :]
    elif damage == "line":
        lines = data.splitlines(keepends=True)
        lines[draw(st.integers(0, len(lines) - 1))] = draw(st.sampled_from([b"", *lines]))
        data = b"".join(lines)
    else:
        data = gzip.compress(data) if draw(st.booleans()) else data
        start = draw(st.integers(0, len(data)))
        data = data[:start] + draw(st.binary(max_size=3)) + data[start + draw(st.sampled_from([0, 1, 10**6])) :]
    files[chosen] = data
    return files


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=400, deadline=None, derandomize=True, database=None)
@given(damaged())
@pytest.mark.slow
def test_damaged_files_are_read_or_refused(tmp_path_factory, files):
    path = tmp_path_factory.getbasetemp() / "damaged.sto"
    for suffix, data in zip((".cor", ".tim", ".sto"), files, strict=True):
        path.with_suffix(suffix).write_bytes(data)
    with contextlib.suppress(InputError):
        model = read_model(path)
        assert isinstance(model, TwoStageModel) or model._graph.nodes


def test_solve_then_continue_then_simulate(sqdp):
    Path("data").mkdir()
    news(Path("data"))
    Path("data/model.cor").rename("lp.txt")
    Path("data/model.tim").rename("data/other.tim")
    files = ["data/model.sto", "--core", "lp.txt", "--time", "data/other.tim"]
    started = sqdp("solve", *files, "--max-iterations", 1, "--rule", "iterations")
    assert f"To go on from it: sqdp solve {' '.join(files)} --policy" in started.stdout
    solved = sqdp("solve", *files, "--policy", "results/model/policy.json")
    assert "BUY = 8\n" in solved.stdout and "Lower bound: -13\n" in solved.stdout
    assert sqdp("simulate", *files, "results/model/policy.json", "--multipliers").exit_code == 0
    summary = json.loads(Path("results/model/simulation.json").read_text())
    assert abs(summary["mean"] + 13) < 2 * summary["half_width"]
    assert "DEMAND" in Path("results/model/trajectories.csv").read_text()


def test_a_long_build_shows_progress_and_heeds_the_time_limit(sqdp, monkeypatch):
    monkeypatch.setattr(build_progress, "SHORT_BUILD", 0.0)
    path = news(Path())
    assert "building the model, 0 s: making stages" in sqdp("solve", path).stderr
    assert "building" not in sqdp("solve", path, "--quiet").stderr
    stopped = sqdp("solve", path, "--time-limit", 1e-9)
    assert stopped.exit_code == 1 and "time limit of 1e-09 s passed before the model was built" in stopped.stderr


def test_solving_a_sampled_problem(sqdp):
    path = news(Path(), sto=UNIFORM)
    solved = sqdp("solve", path, "--rule", "iterations", "--time-limit", 0.3, "--checkpoint", 5)
    assert solved.exit_code == 0 and "no certificate" in solved.stdout and "no effect" in solved.stderr
    bought = json.loads(Path(re.search("Decision: (.*)", solved.stdout)[1]).read_text())["first_stage"]["BUY"]
    cost, half_width = map(float, re.search(r"cost: (\S+) ± (\S+)", solved.stdout).groups())
    assert abs(cost - (bought - 3 * (bought - bought**2 / 24))) < 2.5 * half_width
    for arguments, message in (
        (("simulate", path, "policy.json"), "one first-stage decision"),
        (("solve", path, "--policy", "policy.json"), "one first-stage decision"),
        (("solve", path, "--bound", 0), "takes no `bound`"),
        (("solve", "model.py:build", "--core", "model.cor"), "for SMPS files"),
    ):
        refused = sqdp(*arguments)
        assert refused.exit_code == 2 and message in refused.stderr


@pytest.mark.parametrize("changed", ["lp.txt", "model.tim", "model.sto"])
def test_resuming_sees_each_file(run_config, sqdp, changed):
    news(Path()).with_suffix(".cor").rename("lp.txt")
    config = "problem: {name: file, path: model.sto, core: lp.txt, risk: {weight: 1, tail: 0}}\nmethod: sddp"
    assert float(run_config(config)[1][0]["lower_bound"]) == pytest.approx(4 - 3 * 4)
    assert "1 run of file" in sqdp("check", "config.yaml").stdout
    assert "reusing" in run_config(config, "--resume")[0].stderr
    Path(changed).write_text("* changed\n" + Path(changed).read_text())
    assert "reusing" not in run_config(config, "--resume")[0].stderr
