"""A large, sparse hydrothermal model: reservoirs along one river, each with a town to supply."""

from pathlib import Path

import numpy as np
from scipy import sparse

from sqdp_cli.core.parameters import Count, Seed
from sqdp_cli.models.graphs.multistage import MultistageModel
from sqdp_cli.models.stages.stage import Stage
from sqdp_cli.problems.base import Recipe, check_size

_VARIABLES = ("storage", "turbined", "spill", "coal", "gas", "oil", "shortage", "sent", "received")
_CAPACITY, _TARGET = 100.0, 60.0
_PRICES = {"coal": 10.0, "gas": 25.0, "oil": 60.0, "shortage": 500.0, "spill": 0.1, "sent": 0.5, "received": 0.5}
_CAPACITIES = {"coal": 10, "gas": 10, "oil": 10, "sent": 5, "received": 5}
_CURVATURES = {"storage": 0.05, "coal": 0.2, "gas": 0.5, "oil": 1.0}


class River(Recipe):
    """n reservoirs in a row, with 9 variables and 2 rows each. `quadratic` adds storage and fuel costs."""

    name = "river"
    n: Count = 30
    T: Count = 12
    M: Count = 10
    quadratic: bool = True
    seed: Seed = 0

    def build(self, folder: Path) -> MultistageModel:
        n, rng = self.n, np.random.default_rng(self.seed)
        check_size(9 * n, 50 * self.T * self.M * n)
        eye, upstream, none = sparse.eye_array(n), sparse.eye_array(n, k=-1), sparse.csr_array((n, n))
        passing = eye - upstream  # what leaves one place arrives at the next
        water = {"storage": eye, "storage_in": -eye, "turbined": passing, "spill": passing}
        power = dict.fromkeys(("coal", "gas", "oil", "shortage"), eye)
        power |= {"turbined": sparse.diags_array(rng.uniform(0.8, 1.2, n)), "sent": -passing, "received": passing}
        rows = {name: sparse.vstack([water.get(name, none), power.get(name, none)]) for name in water | power}
        cost = {name: price * rng.uniform(0.8, 1.2, n) for name, price in _PRICES.items()}
        flow = 20.0 + 2.0 * np.arange(n)  # the mean that passes each dam
        upper = {"storage": _CAPACITY, "turbined": 1.5 * flow} | _CAPACITIES
        demand = flow + rng.uniform(10, 20, n)

        def stage(t: int) -> Stage:
            season, count = 1 + 0.4 * np.cos(2 * np.pi * t / 12), self.M if t else 1
            wetness = rng.lognormal(-0.045, 0.3, (count, 1)) * rng.uniform(0.5, 1.5, (count, n))
            inflows = season * wetness * np.diff(flow, prepend=0.0)
            return Stage(
                dict.fromkeys(_VARIABLES, n),
                state="storage",
                cost=cost | {"storage": -_CURVATURES["storage"] * _TARGET} if self.quadratic else cost,
                hessian=_CURVATURES if self.quadratic else None,
                constant=n * _CURVATURES["storage"] * _TARGET**2 / 2 if self.quadratic else 0.0,
                lower=0,
                upper=upper,
                A_eq=rows,
                outcomes=[{"b_eq": np.concatenate([inflow, demand])} for inflow in inflows],
            )

        return MultistageModel([stage(t) for t in range(self.T)], {"storage": np.full(n, _TARGET)})
