"""Models of the kinds and sizes that people plan with. All data are synthetic and seeded."""

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.stats import norm

from sqdp_cli import Autoregression, MultistageModel, Stage

LEVELS = 10  # of the price
# The warehouse's products sell so many units on a usual day.
USUAL = np.array([36.0, 22, 9, 4, 1])
DAYS, LEAD, LORRY = 28, 3, 92
HOLDING, LOST = 0.1, 3.0


def _price_chain():
    """The levels of an autoregression, and its transitions less those that a year of data would hardly show."""
    edges = norm.ppf(np.linspace(0, 1, LEVELS + 1))
    levels = LEVELS * -np.diff(norm.pdf(edges))
    chances = np.diff(norm.cdf(edges, loc=0.88 * levels[:, None], scale=np.sqrt(1 - 0.88**2)))
    chances[chances < 0.02] = 0.0
    return levels, chances / chances.sum(axis=1, keepdims=True)


def _battery_day(levels):
    """A stage for each hour and price level. The battery holds 80 MWh, moves 20 MW, and wears with the square."""
    rng = np.random.default_rng(0)
    angles = 2 * np.pi * np.arange(24) / 24
    usual = 75 - 14 * np.sin(angles) - 26 * np.cos(2 * angles - 0.5) + rng.normal(0, 3, 24)

    def hour(price):
        prices = price + rng.uniform(2, 6) * np.array([-1, 0, 1])
        return Stage(
            ["charge", "bought", "sold"],
            state="charge",
            hessian={"bought": -0.25, "sold": -0.25},
            lower=0,
            upper={"charge": 80, "bought": 20, "sold": 20},
            A_eq={"charge": 1, "charge_in": -1, "bought": -0.95, "sold": 1 / 0.95},
            b_eq=0,
            outcomes=[{"cost": {"bought": -each, "sold": each}} for each in prices],
        )

    return [[hour(price + 22 * level) for level in levels] for price in usual]


def battery(hours=168):
    """A battery trades on a price that follows a sparse Markov chain."""
    levels, chances = _price_chain()
    day = _battery_day(levels)
    transitions = [np.full((1, LEVELS), 1 / LEVELS), *[chances] * (hours - 1)]
    return MultistageModel.markov([day[t % 24] for t in range(hours)], transitions, {"charge": 40}, sense="max")


def endless_battery(daily_discount=0.99):
    """The same day repeats for ever."""
    levels, chances = _price_chain()
    nodes, successors = {}, {}
    for hour, stages in enumerate(_battery_day(levels)):
        discount = daily_discount if hour == 23 else 1.0
        for level, stage in enumerate(stages):
            nodes[f"{hour}:{level}"] = stage
            successors[f"{hour}:{level}"] = {
                f"{(hour + 1) % 24}:{after}": discount * chance for after, chance in enumerate(chances[level]) if chance
            }
    start = {f"0:{level}": 1 / LEVELS for level in range(LEVELS)}
    return MultistageModel.graph(nodes, start, successors, {"charge": 40}, sense="max")


def _supply(rng, demand, plants):
    """Thermal plants for 40% of each region's demand, lost load, and lines between all regions: limits, costs, rows."""
    regions = len(demand)
    eye = np.eye(regions)
    home = np.arange(plants) % regions
    sizes = rng.uniform(0.4, 1.6, plants)
    sizes *= 0.4 * (demand / np.bincount(home, sizes))[home]
    lines = np.column_stack([eye[a] - eye[b] for a in range(regions) for b in range(regions) if a != b])
    variables = {"thermal": plants, "lost": regions, "sent": lines.shape[1]}
    upper = {"thermal": sizes, "sent": rng.uniform(0.03, 0.12, lines.shape[1]) * demand.mean()}
    cost = {"thermal": 25 + 700 * rng.random(plants) ** 2, "lost": 2500, "sent": 0.01}
    return variables, upper, cost, {"thermal": eye[:, home], "lost": eye, "sent": lines}


def _stacked(*groups):
    """Join groups of rows, each of which names only the blocks that it uses."""
    widths = {name: block.shape[1] for group in groups for name, block in group.items()}
    heights = [len(next(iter(group.values()))) for group in groups]
    return {
        name: sparse.csr_array(
            np.vstack([group.get(name, np.zeros((rows, width))) for group, rows in zip(groups, heights, strict=True)])
        )
        for name, width in widths.items()
    }


def hydrothermal(risk=None, months=60, outcomes=20):
    """The inflows of four regions are an autoregression whose noise multiplies the incoming state."""
    rng = np.random.default_rng(0)
    demand = np.array([36_000.0, 11_000, 10_000, 6_000])
    mean = demand * [0.85, 0.8, 0.7, 1.1]
    storage = mean * [5, 2, 6, 2]
    variables, upper, cost, power = _supply(rng, demand, plants=60)
    eye, memory = np.eye(4), np.array([0.7, 0.5, 0.75, 0.65])

    def usual(month):
        return mean * (1 + 0.45 * np.cos(np.pi * (month - np.array([1, 8, 2, 3])) / 6))

    def stage(month):
        factors = np.exp(0.12 * rng.normal(size=(outcomes, 1)) + 0.16 * rng.normal(size=(outcomes, 4)))
        factors *= usual(month) / factors.mean(axis=0)
        water = {"stored": eye, "stored_in": -eye, "inflow": -eye, "hydro": eye, "spill": eye}
        return Stage(
            {"stored": 4, "inflow": 4, "hydro": 4, "spill": 4} | variables,
            state=["stored", "inflow"],
            cost=cost | {"spill": 0.01},
            lower=0,
            upper=upper | {"stored": storage, "hydro": 1.1 * demand},
            A_eq=_stacked({"inflow": eye}, water, power | {"hydro": eye}),
            outcomes=[
                {
                    "A_eq.inflow_in": np.eye(12, 4) * (-factor * memory / usual(month - 1)),
                    "b_eq": np.concatenate([factor * (1 - memory), np.zeros(4), demand]),
                }
                for factor in factors
            ],
            discount=0.99,
        )

    year = [stage(month) for month in range(12)]
    start = {"stored": 0.4 * storage, "inflow": usual(-1)}
    return MultistageModel([year[t % 12] for t in range(months)], start, risk=risk)


def national(reservoirs=150, months=24, outcomes=20):
    """Rivers of six reservoirs, each of which flows into one of the next two, feed four regions."""
    rng = np.random.default_rng(0)
    river, place = np.divmod(np.arange(reservoirs), 6)
    eye = np.eye(reservoirs)
    released = eye.copy()
    for i in np.flatnonzero(place < 5):
        released[i + min(rng.integers(1, 3), 5 - place[i]), i] = -1
    local = rng.lognormal(4, 0.5, reservoirs)
    flow = np.linalg.solve(released, local)
    yields = np.eye(4)[:, river % 4] * rng.uniform(0.3, 1.1, reservoirs)
    demand = 1.25 * yields @ flow
    storage = flow * rng.uniform(0.3, 3, reservoirs)
    variables, upper, cost, power = _supply(rng, demand, plants=100)
    upper |= {"stored": storage, "turbined": flow * rng.uniform(1.3, 1.8, reservoirs)}
    water = {"stored": eye, "stored_in": -eye, "turbined": released, "spill": released}
    rows = _stacked(water, power | {"turbined": yields})
    wettest = rng.uniform(0, 4, river.max() + 1)[river]

    def stage(month, count):
        noise = 0.25 * rng.normal(size=(count, 1)) + 0.25 * rng.normal(size=(count, river.max() + 1))[:, river]
        factors = np.exp(noise + 0.12 * rng.normal(size=(count, reservoirs)))
        inflows = local * (1 + 0.45 * np.cos(np.pi * (month - wettest) / 6)) * factors / factors.mean(axis=0)
        return Stage(
            dict.fromkeys(["stored", "turbined", "spill"], reservoirs) | variables,
            state="stored",
            cost=cost | {"spill": 0.01},
            lower=0,
            upper=upper,
            A_eq=rows,
            outcomes=[{"b_eq": np.append(inflow, demand)} for inflow in inflows],
        )

    return MultistageModel([stage(t, outcomes if t else 1) for t in range(months)], {"stored": 0.5 * storage})


def warehouse(outcomes=15):
    """Five products share one lorry a day, and arrive three days after their order. Demand is fitted to past sales."""
    rng = np.random.default_rng(0)
    mood, sales = np.zeros(len(USUAL)), []
    for weekday in np.tile([0.9, 0.9, 1, 1.1, 1.4, 1.5, 0.3], 150):
        mood = 0.7 * mood + 0.15 * rng.normal(size=len(USUAL))
        sales.append(rng.poisson(weekday * USUAL * np.exp(mood)))
    count = len(USUAL)
    stock_in, coming_in, demand = cp.Variable(count), cp.Variable(LEAD * count), cp.Parameter(count, name="demand")
    stock, order, lost = (cp.Variable(count, name=name, nonneg=True) for name in ("stock", "order", "lost"))
    day = cp.Problem(
        cp.Minimize(cp.sum(HOLDING * stock + LOST * lost)),
        [stock - lost == stock_in + coming_in[:count] - demand, lost <= demand, cp.sum(order) <= LORRY],
    )
    state = {"stock": (stock_in, stock), "coming": (coming_in, cp.hstack([coming_in[count:], order]))}
    process = Autoregression.fit({"demand": np.array(sales, dtype=float)}, period=7, outcomes=outcomes)
    start = {"stock": 2 * USUAL, "coming": np.tile(USUAL, LEAD)}
    return MultistageModel([Stage.from_cvxpy(day, state, process)] * DAYS, start)
