"""What other programs write into StochOptFormat files: further keys, random states, parameters and names."""

import json

import numpy as np
import pytest

from sof_files import affine, market, quadratic, subproblem
from sqdp_cli import InputError, read_model, train
from sqdp_cli.core.arrays import dense
from sqdp_cli.formats.sof import schema as sof_schema
from sqdp_cli.formats.sof.subproblem import Template


@pytest.fixture
def read(tmp_path):
    def written_and_read(document):
        (tmp_path / "model.sof.json").write_text(json.dumps(document))
        return read_model(tmp_path / "model.sof.json")

    return written_and_read


def variable(name):
    return {"type": "Variable", "name": name}


def at_most(upper):
    return {"type": "LessThan", "upper": upper}


def at_least(lower):
    return {"type": "GreaterThan", "lower": lower}


def twice(stage, supports=({},)):
    """Two nodes with the same subproblem, and a stock of 1 at the start."""
    node = {"subproblem": "s", "realizations": [{"probability": 1 / len(supports), "support": s} for s in supports]}
    return {
        "version": {"major": 1, "minor": 0},
        "root": {"name": "0", "state_variables": {"stock": 1.0}, "successors": {"1": 1.0}},
        "nodes": {"1": node | {"successors": {"2": 1.0}}, "2": node},
        "subproblems": {"s": stage},
    }


def template(stage):
    return Template(sof_schema.Subproblem.model_validate(stage), ["stock"])


def with_parameter(objective, *constraints):
    fixed = [(variable("p"), {"type": "Parameter", "value": 3.0}), (variable("after"), {"type": "EqualTo", "value": 0})]
    return subproblem(["before", "after", "p", "x"], objective, [*fixed, *constraints])


@pytest.mark.filterwarnings("error")
def test_the_root_may_have_a_name(read):
    document = market()
    document["root"]["name"] = "0"
    assert train(read(document)).upper_bound == train(read(market())).upper_bound


def test_an_unknown_key_is_warned_of_once(read):
    document = market() | {"licence": "MIT"}
    for constraint in document["subproblems"]["sell"]["subproblem"]["constraints"]:
        constraint["function"]["comment"] = "checked"
    with pytest.warns(UserWarning) as caught:
        read(document)
    licence, comment = (str(warning.message) for warning in caught)
    assert licence.partition("model.sof.json: ")[2].startswith("licence: ")
    assert ": subproblems.sell.subproblem.constraints[0].function.comment: " in comment and "2 more" in comment


@pytest.mark.parametrize(
    ("key", "typed"), [("realizations", "realisations"), ("realizations", "REALIZATIONS"), ("subproblem", "subprob")]
)
def test_a_misspelt_key_is_an_error(read, key, typed):
    document = market()
    document["nodes"]["sell"][typed] = document["nodes"]["sell"].pop(key)
    with pytest.raises(InputError, match=f"nodes.sell: unknown key '{typed}'; did you mean '{key}'"):
        read(document)


@pytest.mark.parametrize("method", ["sddp", "sqdp", "extensive-form"])
def test_a_random_outgoing_state(read, method):
    """Earn after * sold, with sold <= before. `after` is 2 or 6, so the stages earn 4 * 1 and 4 * 4."""
    limits = [(affine(sold=1.0, before=-1.0), at_most(0.0)), (variable("after"), at_least(0.0))]
    stage = subproblem(["before", "after", "sold"], quadratic([("after", "sold", 1.0)]), limits, random=["after"])
    assert train(read(twice(stage, [{"after": 2.0}, {"after": 6.0}])), method).upper_bound == pytest.approx(20)


def test_an_incoming_state_cannot_be_random():
    with pytest.raises(InputError, match="'before' is given a role twice"):
        template(subproblem(["before", "after"], affine(), [], random=["before"]))


@pytest.mark.parametrize(
    ("objective", "constraint", "best"),
    [
        (quadratic([("x", "p", 1.0), ("x", "x", -1.0)]), (variable("x"), at_most(9.0)), 4.5),
        (quadratic([("p", "p", 2.0)], x=1.0), (quadratic([("p", "x", 1.0)]), at_most(6.0)), 11),
        (affine(x=1.0), (quadratic([("p", "x", 2.0)]), {"type": "EqualTo", "value": 3.0}), 0.5),
        (affine(x=1.0), (quadratic([("x", "x", -2.0), ("p", "x", 1.0)]), at_least(2.0)), 2),
    ],
)
def test_a_parameter_is_a_constant_in_products(read, objective, constraint, best):
    model = read(twice(with_parameter(objective, constraint)))
    assert train(model).upper_bound == pytest.approx(2 * best, rel=1e-5)


def test_a_product_that_is_convex_as_written_keeps_its_numbers():
    """Saved policies hold a hash of them."""
    stage = template(with_parameter(quadratic([("x", "x", -2.0), ("x", "p", 2.0), ("p", "p", -2.0)])))
    assert stage.decisions == ["after", "p", "x"]
    assert dense(stage.data({})["hessian"])[2:, 2:].tolist() == [[-2, 2], [2, -2]]


def test_rows_have_names_and_signs():
    terms = [{"output_index": i, "scalar_term": {"variable": "x", "coefficient": 1.0 + i}} for i in (1, 2)]
    constraints = [
        (quadratic([("x", "x", -2.0)]), at_least(-9.0)),
        (variable("x"), at_least(0.0)),
        (affine(x=5.0), {"type": "Interval", "lower": 1.0, "upper": 8.0}),
        (
            {"type": "VectorAffineFunction", "terms": terms, "constants": [0, 0]},
            {"type": "Nonnegatives", "dimension": 2},
        ),
        (affine(x=7.0), {"type": "EqualTo", "value": 7.0}),
    ]
    stage = subproblem(["before", "after", "x"], affine(), constraints)
    stage["subproblem"]["constraints"][3]["name"] = "pair"
    read = template(stage)
    data = read.data({})
    assert read.constraint_names == [
        "constraint 5",
        "constraint 3",
        "constraint 3",
        "pair[1]",
        "pair[2]",
        "constraint 1",
    ]
    on_x = [*dense(data["A_eq"])[:, 2], *dense(data["A_ub"])[:, 2], data["quadratic_constraints"][0][0][2, 2]]
    assert np.multiply(read.constraint_signs, on_x).tolist() == [7, 5, 5, 2, 3, -2]
