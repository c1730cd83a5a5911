"""A small StochOptFormat model with a random coefficient, quadratic terms and discounting."""


def affine(constant=0.0, **terms):
    listed = [{"variable": name, "coefficient": value} for name, value in terms.items()]
    return {"type": "ScalarAffineFunction", "terms": listed, "constant": constant}


def quadratic(products, **terms):
    listed = [{"variable_1": a, "variable_2": b, "coefficient": value} for a, b, value in products]
    return {
        "type": "ScalarQuadraticFunction",
        "affine_terms": affine(**terms)["terms"],
        "quadratic_terms": listed,
        "constant": 0.0,
    }


def subproblem(variables, objective, constraints, random=()):
    model = {
        "version": {"major": 1, "minor": 2},
        "variables": [{"name": name} for name in variables],
        "objective": {"sense": "max", "function": objective},
        "constraints": [{"function": function, "set": limits} for function, limits in constraints],
    }
    return {
        "state_variables": {"stock": {"in": "before", "out": "after"}},
        "random_variables": list(random),
        "subproblem": model,
    }


def market():
    """Buy x at a cost of x^2/2, with x^2 <= 25. Sell u <= share x, and earn price u - u^2/4 + price^2 - x/10."""
    buy = subproblem(
        ["before", "after"],
        quadratic([("after", "after", -0.25), ("after", "after", -0.75)]),
        [(quadratic([("after", "after", -2.0)]), {"type": "GreaterThan", "lower": -25.0})],
    )
    sell = subproblem(
        ["before", "after", "sold", "price", "share"],
        quadratic([("price", "sold", 1.0), ("sold", "sold", -0.5), ("price", "price", 2.0)], before=-0.1),
        [
            (quadratic([("before", "share", -1.0)], sold=1.0), {"type": "LessThan", "upper": 0.0}),
            ({"type": "VectorOfVariables", "variables": ["after"]}, {"type": "Zeros", "dimension": 1}),
            (affine(1.0, sold=1.0), {"type": "Interval", "lower": -99.0, "upper": 4.0}),
        ],
        random=["price", "share"],
    )
    realizations = [
        {"probability": 0.25, "support": {"price": 3.0, "share": 0.5}},
        {"probability": 0.75, "support": {"price": 8.0, "share": 1.0}},
    ]
    return {
        "name": "Marché",
        "version": {"major": 1, "minor": 0},
        "root": {"state_variables": {"stock": 0.0}, "successors": {"buy": 1.0}},
        "nodes": {
            "buy": {"subproblem": "buy", "successors": {"sell": 0.8}},
            "sell": {"subproblem": "sell", "realizations": realizations},
        },
        "subproblems": {"buy": buy, "sell": sell},
        "validation_scenarios": [
            [{"node": "buy"}, {"node": "sell", "support": {"price": price, "share": 1.0}}] for price in (1.0, 5.0)
        ],
    }
