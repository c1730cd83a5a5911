"""The forms in which a `Stage` may be written, and the traps among them."""

import warnings

import numpy as np
import pytest

from sqdp_cli import InputError, MultistageModel, Stage, train


def optimum(stages, initial_state=None):
    return train(MultistageModel(stages, initial_state)).lower_bound


@pytest.fixture(autouse=True)
def no_other_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield


@pytest.mark.parametrize(
    ("key", "own", "block", "dropping", "replaced", "merged"),
    [
        ("cost", {"a": 1, "b": 1}, 2, 0, 2, 3),
        ("cost", [1, 1], 2, 0, 2, 3),
        ("lower", 1, 2, -np.inf, -3, 3),
        ("hessian", {"a": 2, "b": 2}, 4, 0, 4, 5),
        ("A_eq", [[1, 1]], 2, 0, 4, 4),
    ],
)
def test_an_outcome_replaces_a_whole_key_and_a_dotted_key_one_block(key, own, block, dropping, replaced, merged):
    def stage(outcome):
        data = {"cost": 1, "lower": 1, "A_ub": [[-1, 0]], "b_ub": 5} | ({"b_eq": 6} if key == "A_eq" else {})
        return [Stage(["a", "b"], **data | {key: own}, outcomes=[outcome])]

    with pytest.warns(UserWarning, match=rf"outcome 1: .* on 'a' is dropped.*'{key}\.b'"):
        assert optimum(stage({key: {"b": block}})) == pytest.approx(replaced)
    assert optimum(stage({key: {"a": dropping, "b": block}})) == pytest.approx(replaced)
    assert optimum(stage({f"{key}.b": block})) == pytest.approx(3.5 if key == "A_eq" else merged)


@pytest.mark.parametrize(("key", "both", "own"), [("cost", 8, 2), ("hessian", 10, 1)])
def test_one_number_charges_the_incoming_state_and_says_so(key, both, own):
    with pytest.warns(UserWarning, match=rf"{key}=2 is taken for the incoming state \(x_in\) too") as caught:
        assert optimum([Stage(["x"], state="x", lower=1, **{key: 2})], [3]) == pytest.approx(both)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert optimum([Stage(["x"], state="x", lower=1, **{key: {"x": 2}})], [3]) == pytest.approx(own)


def test_the_order_of_the_initial_states_keys_does_not_matter():
    stage = Stage(["a", "b"], state=["a", "b"], cost=[1, 10, 0, 0], lower=0)
    assert optimum([stage], {"a": 1, "b": 2}) == optimum([stage], {"b": 2, "a": 1}) == pytest.approx(21)


@pytest.mark.parametrize("size", [1, 2000])
def test_refilling_an_array_leaves_earlier_stages_alone(size):
    floor, outcomes, stages = np.empty(size), [{}], []
    for t in (1, 2, 3):
        floor[:], outcomes[0]["constant"] = t, 10 * t
        stages.append(Stage({"x": size}, cost={"x": 1 / size}, lower=floor, outcomes=outcomes))
    assert optimum(stages) == pytest.approx(66)


def test_rows_by_name():
    stage = Stage({"x": 1, "y": 2}, cost={"x": 1, "y": [1, 2]}, lower=0, A_eq=[{"x": 2}, {"x": 1, "y": 1}], b_eq=[2, 4])
    assert optimum([stage]) == pytest.approx(4)
    with pytest.raises(InputError, match=r"A_eq, row 2: unknown variable 'z'"):
        optimum([Stage(["x"], A_eq=[{"x": 1}, {"z": 1}], b_eq=0)])


@pytest.mark.parametrize("rows", [{"stock_in": 1, "stock": -1}, [[1, 0, -1, 0]]])
@pytest.mark.parametrize("given", [None, {"cash": 1}])
def test_a_missing_initial_state_is_named_as_such(rows, given):
    with pytest.raises(InputError, match="initial_state: there is no value for 'stock'"):
        MultistageModel([Stage(["stock", "cash"], state=["stock", "cash"], A_eq=rows, b_eq=0)], given)


def test_an_infinite_limit_frees_a_row():
    outcomes = [{"b_ub": [1, 4]}, {"b_ub": [np.inf, 4]}, {"b_ub": np.inf}]
    stage = Stage(["x"], cost=-1, upper=7, A_ub=[[1], [1]], outcomes=outcomes)
    training = train(MultistageModel([stage]))
    assert training.lower_bound == pytest.approx(-(1 + 4 + 7) / 3)
    multipliers = training.policy.decide(1, outcome=2, multipliers=True)["multipliers"]
    assert multipliers == pytest.approx({"A_ub[1]": 0, "A_ub[2]": -1})
    with pytest.raises(InputError, match="-inf"):
        training.policy.decide(1, outcome={"b_ub": -np.inf})
