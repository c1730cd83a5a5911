"""Every public name explains itself, with real types and an example that runs."""

import doctest
import inspect
import pickle
import re
from typing import get_args, get_type_hints

import pytest

import sqdp_cli
from sqdp_cli import InputError, MultistageModel, RunError, Stage, train
from sqdp_cli.api.stochastic import TrainOptions
from sqdp_cli.methods.registry import METHODS
from sqdp_cli.solvers.solver import SOLVERS


def with_methods(name):
    """A public name's object, and then its public methods."""
    member = getattr(sqdp_cli, name)
    keys = [key for key in vars(member) if not key.startswith("_")]
    return [member, *filter(inspect.isroutine, (getattr(member, key) for key in keys))]


def entries(member):
    """What a docstring says of each argument, option or attribute."""
    return dict(re.findall(r"^    \**(\w+): (.*(?:\n {8}.*)*)", inspect.getdoc(member), re.MULTILINE))


CALLABLES = [member for name in sqdp_cli.__all__ if not name.endswith("Error") for member in with_methods(name)]


@pytest.mark.parametrize("name", sqdp_cli.__all__)
def test_each_name_and_method_has_an_example_that_runs(name, tmp_path, monkeypatch):
    """The example of a method may use what that of its class has made."""
    monkeypatch.chdir(tmp_path)
    of_class = {}
    for member in with_methods(name):
        example = doctest.DocTestParser().get_doctest(member.__doc__, of_class, member.__qualname__, None, 0)
        failed, attempted = doctest.DocTestRunner().run(example, clear_globs=False)
        assert attempted and not failed, member.__qualname__
        of_class = of_class or example.globs


@pytest.mark.parametrize("member", CALLABLES, ids=lambda member: member.__qualname__)
def test_each_parameter_is_described_and_typed(member):
    text, described = inspect.getdoc(member), entries(member)
    signature = inspect.signature(member)
    for name, parameter in signature.parameters.items():
        if name == "self":
            continue
        assert name in described
        assert parameter.default is parameter.empty or "Attributes:" in text or "default" in described[name], name
        assert parameter.annotation is not parameter.empty, name
        assert not re.search(r"(^|\| )(typing\.)?Any\b", str(parameter.annotation)), name
    if inspect.isroutine(member):
        assert "Raises:" in text
        assert "Returns:" in text or signature.return_annotation == "None"


@pytest.mark.parametrize("method", ["sqdp", "sddp", "extensive-form", "stochastic-decomposition"])
def test_the_listed_options_of_train_are_the_real_ones(method):
    with pytest.raises(InputError, match="Valid: ") as refusal:
        train(MultistageModel([Stage(["x"])]), method, no_such_option=1)
    accepted = set(str(refusal.value).partition("Valid: ")[2].split(", "))
    others = [METHODS[name] for name in ("sqdp", "stochastic-decomposition") if name != method]
    listed = get_type_hints(TrainOptions)
    assert set(listed) == accepted.union(*(other.model_fields for other in others))
    assert set(get_args(listed["solver"])) == set(SOLVERS)
    assert all("default" in entries(train)[option] for option in listed)


def test_a_failed_decision_reaches_another_process_as_a_run_error():
    policy = train(MultistageModel([Stage(["x"], upper=5, A_eq=[[1]], b_eq=1)])).policy
    with pytest.raises(RunError, match="infeasible") as failure:
        policy.decide(1, outcome={"b_eq": 9})
    received = pickle.loads(pickle.dumps(failure.value))
    assert type(received) is RunError and str(received) == str(failure.value)


def test_arguments_that_are_easily_confused_get_an_input_error():
    model = MultistageModel([Stage(["x"], lower=0, cost=1)])
    with pytest.raises(InputError, match="policy must be a Policy"):
        train(model, policy="policy.json")
    with pytest.raises(InputError, match="model must be a MultistageModel"):
        sqdp_cli.Policy.load(model, "policy.json")
    with pytest.raises(InputError, match="scenario 1: it must be a list"):
        train(model).policy.simulate(scenarios=[{"lower": 1}])
