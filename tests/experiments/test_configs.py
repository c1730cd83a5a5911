"""Reading configs: what is accepted, and how the rest is refused."""

import contextlib
import copy
import gzip
import json
from pathlib import Path

import jsonschema
import pytest
import yaml
from hypothesis import given, settings, strategies as st

from conftest import ROOT
from sof_files import market
from sqdp_cli import InputError, read_model
from sqdp_cli.commands.catalogue import schema_text
from sqdp_cli.commands.run import load_experiments
from sqdp_cli.core import limits
from sqdp_cli.experiments.yaml_reader import parse_yaml

CLEAN = """\
title: Café à la carte
problem: {name: maxquad, n: 4, x0: 1}
cases: {mu: [10, 100]}
methods:
  - qcsc
  - {name: u-pb, cycle_length: [5, 20]}
  - level-bundle
stop: {tolerance: 1e-4, max_iterations: 500}
"""
BOMB = "a: &a [1, 1, 1, 1, 1, 1, 1, 1, 1]\n" + "".join(
    f"{new}: &{new} [{', '.join([f'*{old}'] * 9)}]\n" for old, new in zip("abcdefghi", "bcdefghij", strict=True)
)

pytestmark = pytest.mark.usefixtures("blank_pictures")


def planned(path, *overrides):
    (experiment,) = load_experiments([str(path)], overrides, None)
    return experiment


@pytest.mark.parametrize(
    "variant",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("qcsc", "QCSC").replace("u-pb", "U-PB").replace("level-bundle", "level_bundle").encode(),
        CLEAN.replace("maxquad", "MaxQuad").replace("max_iterations", "Max-Iterations").replace("mu:", "MU:").encode(),
        CLEAN.replace("1e-4", "0.0001").replace("[10, 100]", "[1e1, '100']").encode(),
    ],
)
def test_files_as_people_save_them(tmp_path, variant):
    (tmp_path / "clean.yaml").write_text(CLEAN, encoding="utf-8")
    (tmp_path / "déjà vu.yaml").write_bytes(variant)
    clean, other = planned(tmp_path / "clean.yaml"), planned(tmp_path / "déjà vu.yaml")
    assert [run.identity for run in other.runs] == [run.identity for run in clean.runs]
    assert other.config.title == "Café à la carte" and len(other.runs) == 8


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "expected a mapping"),
        ("problem: [maxquad", "not valid YAML"),
        ("problem: maxquad\nproblem: badguy", "line 2: duplicate key 'problem'"),
        ("problem: maxquad\nmetods: [qcsc]", "unknown key 'metods'; did you mean 'methods'"),
        ("problem: maxquad", "either `method` or `methods`"),
        ("method: qcsc", "problem: this key is required"),
        ("problem: maxqad\nmethod: qcsc", "problem.name: unknown problem 'maxqad'; did you mean 'maxquad'"),
        ("problem: {name: maxquad, mu: -1}\nmethod: qcsc", "problem: mu: must be greater than or equal to 0"),
        ("problem: {name: maxquad, mu: true}\nmethod: qcsc", "mu: expected a number"),
        ("problem: {name: maxquad, mu: .nan}\nmethod: qcsc", "mu: must be a finite number"),
        ("problem: {name: maxquad, n: many}\nmethod: qcsc", "n: must be a valid integer"),
        ("problem: {name: maxquad, x0: [1, 2]}\nmethod: qcsc", "x0 has length 2, expected length 10"),
        ("problem: maxquad\ncases: {mu: [1, -2]}\nmethod: qcsc", "cases (mu = -2)"),
        ("problem: maxquad\ncases: {mu: []}\nmethod: qcsc", "cases: mu: the list is empty"),
        ("problem: maxquad\nmethods: [qcsc, sddp]", "methods[1]: sddp needs a multistage model"),
        ("problem: maxquad\nmethods: [qcsc, qcsc]", "two methods have the label"),
        ("problem: maxquad\nmethod: {name: u-pb, stp: 1}", "did you mean 'step'"),
        ("problem: maxquad\nmethod: u-pb\nstop: {rule: gap}", "'gap' does not apply to u-pb"),
        ("problem: maxquad\nmethod: qcsc\nstop: {tolerance: 0}", "stop.tolerance: must be positive"),
        ("problem: maxquad\nmethod: qcsc\nstop: {tolerence: 1}", "stop: unknown key 'tolerence'"),
        ("problem: maxquad\nmethod: qcsc\nsolver: gurobi", "solver: must be 'auto'"),
        ("problem: maxquad\nmethod: qcsc\nversion: 2", "version: must be 1"),
        ("problem: {name: maxquad, mu: 0,5}\nmethod: qcsc", "line 1: a comma splits a number"),
        ("problem:\n  name: maxquad\n  mu: 0,5\nmethod: qcsc", "'0,5' has a comma"),
        ("problem: maxquad\ncases: {mu: [0,5, 1,5]}\nmethod: qcsc", "decimal point"),
        ("problem:\n\tname: maxquad", "line 2: a tab"),
        ("problem: !!python/object/apply:os.getcwd []", "tags"),
        ("problem: &a [*a]", "contains itself"),
        ("problem: " + "[" * 50 + "]" * 50, "nested deeper"),
        (BOMB, "aliases written out"),
        ("#" * 2_000_001, "limit of 2 MB"),
        ("problem: {name: cb3ii, n: 1e9}\nmethod: qcsc", "past the limit"),
        ("problem: {name: tiltednorm, n: 100000}\nmethod: qcsc", "past the limit"),
        (f"problem: maxquad\nmethod: qcsc\ncases: {{mu: &a {list(range(1, 99))}, n: *a, x0: *a}}", "100,000 runs"),
        ("problem: maxquad\nmethod: qcsc\nseed: {count: 1000000000}", "100,000 runs"),
        ("problem: maxquad\nmethod: qcsc\ncases: {seed: {count: 1000000000}}", "100,000 runs"),
        ("problem: maxquad\nmethod: qcsc\ncases: [{Seed: {count: 1000000000}}]", "100,000 runs"),
        ("problem: maxquad\nmethod: qcsc\ncases: {seed: {count: 100000}}\nseed: {count: 100000}", "100,000 runs"),
        ("problem: {name: file, path: absent.json}\nmethod: sddp", "absent.json: cannot be read"),
        ("problem: {name: python, factory: absent.py:build}\nmethod: qcsc", "there is no file"),
        ("problem: assembly\nmethod: {name: stochastic-decomposition, cuts: quadratic}", "kappa"),
    ],
    ids=lambda text: text[:40],
)
def test_bad_configs_get_one_message_and_touch_nothing(run_config, text, message):
    result, _ = run_config(text)
    assert result.exit_code == 2 and result.stdout == "" and not Path("out").exists()
    assert result.stderr.startswith("error: config.yaml: ") and message in result.stderr


@pytest.mark.parametrize("title", ["Привет".encode("cp1251"), "é".encode() + b"\xe9"])
def test_another_or_a_mixed_encoding_is_not_guessed(tmp_path, title):
    (tmp_path / "config.yaml").write_bytes(b"problem: badguy\nmethod: qcsc\ntitle: " + title)
    with pytest.raises(InputError, match="line 3: not text in UTF-8"):
        planned(tmp_path / "config.yaml")


def test_a_missing_file(sqdp):
    assert "nowhere.yaml: cannot be read" in sqdp("run", "nowhere.yaml").stderr
    assert "did you mean 'maxquad'" in sqdp("run", "maxqua").stderr


def test_a_file_that_unzips_past_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MODEL_BYTES", 2_000_000)
    (tmp_path / "model.gz").write_bytes(gzip.compress(b" " * 5_000_000))
    with pytest.raises(InputError, match="when unzipped"):
        read_model(tmp_path / "model.gz")


def test_overrides(tmp_path):
    (path := tmp_path / "config.yaml").write_text(CLEAN, encoding="utf-8")
    runs = planned(path, "cases.mu=[7]", "problem.n=3", "methods[1].cycle_length=9", "stop.tolerance=1e-2").runs
    assert [(run.recipe.mu, run.recipe.n, run.stop.tolerance) for run in runs] == [(7, 3, 0.01)] * 3
    assert runs[1].method.cycle_length == 9
    assert {run.method.name for run in planned(path, "method=kelley").runs} == {"kelley"}
    with pytest.raises(InputError, match="no effect"):
        planned(path, "problem.mu=3")


def test_list_and_check_fit_a_terminal(sqdp):
    Path("long.yaml").write_text(f"problem: maxquad\nmethod: {{name: qcsc, label: {'long ' * 30}}}")
    for result in (sqdp("list"), sqdp("check", "long.yaml")):
        assert result.exit_code == 0 and max(map(len, result.stdout.splitlines())) <= 80


def test_the_schema_is_current_and_accepts_our_configs():
    assert json.loads((ROOT / "configs" / "sqdp.schema.json").read_text()) == json.loads(schema_text())
    validator = jsonschema.Draft202012Validator(json.loads(schema_text()))
    for path in [*ROOT.glob("configs/**/*.yaml"), *ROOT.glob("examples/*.yaml")]:
        validator.validate(parse_yaml(path.read_text()))
    assert not validator.is_valid({"problem": "maxquad", "method": {"name": "qcsc", "step": 1}})


JUNK = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-3, 12)
    | st.floats()
    | st.text(max_size=4)
    | st.sampled_from(["sold", "buy", "qcsc", 10**30]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["name", "type", "mu", "seed", ""]), inner, max_size=2)
    ),
    max_leaves=4,
)


@st.composite
def damaged(draw, document, dump):
    """With a value replaced or removed somewhere, and perhaps some bytes too."""
    document = node = copy.deepcopy(document)
    while True:
        key = draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
        if not (isinstance(node[key], dict | list) and node[key] and draw(st.integers(0, 5))):
            break
        node = node[key]
    node[key] = draw(JUNK)
    if not draw(st.integers(0, 4)):
        del node[key]
    data = dump(document).encode()
    if not draw(st.integers(0, 3)):
        data = gzip.compress(data) if draw(st.booleans()) else data
        start = draw(st.integers(0, len(data)))
        data = data[:start] + draw(st.binary(max_size=3)) + data[start + draw(st.sampled_from([0, 1, 10**6])) :]
    return data


FULL = parse_yaml(CLEAN) | {"seed": {"count": 2}, "repeats": 2, "table": {"columns": ["seconds"]}, "figure": "time"}
FUZZING = settings(max_examples=400, deadline=None, derandomize=True, database=None)


@FUZZING
@given(damaged(FULL, yaml.safe_dump))
def test_a_damaged_config_is_planned_or_refused(tmp_path_factory, data):
    (path := tmp_path_factory.getbasetemp() / "damaged.yaml").write_bytes(data)
    with contextlib.suppress(InputError):
        assert planned(path).runs


@pytest.mark.filterwarnings("ignore::UserWarning")
@FUZZING
@given(damaged(market(), json.dumps))
@pytest.mark.slow
def test_a_damaged_model_is_read_or_refused(tmp_path_factory, data):
    (path := tmp_path_factory.getbasetemp() / "damaged.json").write_bytes(data)
    with contextlib.suppress(InputError):
        assert read_model(path)._graph.nodes
