"""All features at once, against CVXPY on the whole tree."""

import pytest

from crossed_models import verdict


@pytest.mark.parametrize("seed", range(12))
def test_a_random_model_that_crosses_the_features_is_solved(seed):
    assert verdict(seed)[1] in ("right", "infeasible")
