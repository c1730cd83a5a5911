"""The examples that are written in CVXPY, at small sizes."""

import runpy

import pytest

from benchmarks import modelling, product
from conftest import ROOT
from sqdp_cli import train


def build(name, **sizes):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["build"](**sizes)


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("inventory", {"weeks": 4}),
        ("inventory", {"weeks": 3, "lead_time": 1}),
        ("battery", {"hours": 3}),
        ("portfolio", {"years": 2, "outcomes": 3}),
    ],
)
def test_an_example_trains_to_the_optimum_of_its_extensive_form(name, sizes):
    model = build(name, **sizes)
    training, optimum = train(model, relative_tolerance=1e-4), train(model, "extensive-form").upper_bound
    assert training.status == "converged"
    assert [training.lower_bound, training.upper_bound] == pytest.approx([optimum] * 2, rel=2e-4, abs=1e-6)


def test_linear_control_keeps_its_curvature():
    sizes = {"n": 3, "T": 4, "M": 3}
    native, written = train(product.build("linear-control", **sizes)), train(modelling.linear_control(**sizes))
    assert written.iterations == native.iterations and written.lower_bound == pytest.approx(native.lower_bound)
    assert written.policy.curvature(2) == pytest.approx(native.policy.curvature(2))
