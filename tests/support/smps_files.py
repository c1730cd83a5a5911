"""Small SMPS problems, and the whole tree of the larger one in CVXPY."""

import cvxpy as cp

# Buy at 1 and sell at 3, up to the demand.
NEWS_CORE = """NAME news
ROWS
 N COST
 L BUDGET
 L STOCK
 L DEMAND
COLUMNS
 BUY COST 1 BUDGET 1
 BUY STOCK -1
 SELL COST -3 STOCK 1
 SELL DEMAND 1
RHS
 RHS BUDGET 20 DEMAND 5
BOUNDS
 UP BND BUY 30
ENDATA
"""
NEWS_TIME = "TIME news\nPERIODS\n BUY BUDGET NOW\n SELL STOCK LATER\nENDATA\n"
NEWS_STOCH = "STOCH news\nINDEP DISCRETE\n RHS DEMAND 4 LATER 0.25\n RHS DEMAND 8 LATER 0.75\nENDATA\n"

# A plant that serves two later periods, with stock between them. No later row uses IDLE.
CORE = """NAME plant
ROWS
 N COST
 E SITE
 L CAP2
 E NEED2
 L CAP3
 G NEED3
 E MIX
COLUMNS
 IDLE COST -0.5 SITE 1
 PLANT COST 1 SITE 1
 PLANT CAP2 -1 CAP3 -1
 MAKE2 COST 1 CAP2 1
 MAKE2 NEED2 1
 BUY2 COST 6 NEED2 1
 KEEP COST 0.25 NEED2 -1
 KEEP NEED3 1
 MAKE3 COST 2 CAP3 1
 MAKE3 NEED3 1 MIX 1
 BUY3 COST 7 NEED3 1
 SLACK COST 0.5 MIX -1
RHS
 B SITE 12 NEED2 3
 B NEED3 6 MIX 4
 B COST -10
RANGES
 R NEED3 2 MIX -3
BOUNDS
 UP BND KEEP 2
 MI BND SLACK
 UP BND SLACK 9
ENDATA
"""
TIME = "TIME plant\nPERIODS LP\n IDLE SITE T1\n MAKE2 CAP2 T2\n MAKE3 CAP3 T3\nENDATA\n"
IN_CORE = {
    "need2": 3,
    "need3": 6,
    "price": 7,
    "uptime": 1,
    "kept": 1,
    "store": 2,
    "range": -3,
    "constant": 10,
}

INDEP = """STOCH plant
INDEP DISCRETE
 B NEED2 1 T2 0.4
 B NEED2 5 T2 0.6
 UP BND KEEP 0.5 0.5
 UP BND KEEP 3 0.5
INDEP DISCRETE ADD
 B NEED3 -2 0.3
 B NEED3 4 0.7
 R MIX 5 0.5
 R MIX 0 0.5
INDEP DISCRETE MULTIPLY
 PLANT CAP3 0.5 0.2
 PLANT CAP3 1 0.8
ENDATA
"""
WITH_BLOCKS = """STOCH plant
BLOCKS DISCRETE
 BL EARLY T2 0.5
 B NEED2 2 NEED3 9
 BL EARLY T2 0.5
 B NEED3 1
 BL LATE T3 0.25
 BUY3 COST 3
 KEEP NEED3 0.5
 BL LATE T3 0.75
 BUY3 COST 9
 B COST -20
ENDATA
"""
SCENARIOS = """STOCH plant
SCENARIOS DISCRETE
 SC A 'ROOT' 0.1 T1
 B NEED2 1 NEED3 8
 BUY3 COST 3
 SC B A 0.2 T3
 B NEED2 1 NEED3 2
 SC C B 0.3 T2
 B NEED2 7
 SC D C 0.15 T3
 PLANT CAP3 -0.25
 B NEED3 9
 SC NEVER C 0 T2
 B NEED2 -100
 SC E ROOT 0.25 T1
 UP BND KEEP 1
ENDATA
"""


def write(folder, core, time, stoch, stem="model"):
    for suffix, text in (("cor", core), ("tim", time), ("sto", stoch)):
        (folder / f"{stem}.{suffix}").write_text(text, encoding="utf-8")
    return folder / f"{stem}.sto"


def whole_tree(branches, plant=None, root=None):
    """The plant's optimum. A branch is a probability, values, and a list of the same two for the last period.

    `root` adds |root v|^2 / 2 to the cost, where v is IDLE, PLANT, MAKE2, KEEP, MAKE3 and BUY3.
    """
    idle, built = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    cost, constraints = built - 0.5 * idle, [idle + built == 12]
    if plant is not None:
        constraints.append(built == plant)
    for probability, early, leaves in branches:
        data = IN_CORE | early
        made, bought, kept = cp.Variable(3, nonneg=True)
        cost += probability * (made + 6 * bought + 0.25 * kept)
        constraints += [made <= built, made + bought - kept == data["need2"], kept <= data["store"]]
        earlier = [idle, built, made, kept]
        for share, late in leaves:
            data = IN_CORE | early | late
            (made, bought), slack = cp.Variable(2, nonneg=True), cp.Variable()
            cost += probability * share * (2 * made + data["price"] * bought + 0.5 * slack + data["constant"])
            if root is not None:
                cost += probability * share * cp.sum_squares(root @ cp.hstack([*earlier, made, bought])) / 2
            supply = data["kept"] * kept + made + bought
            constraints += [made <= data["uptime"] * built, slack <= 9]
            constraints += [supply >= data["need3"], supply <= data["need3"] + 2]
            constraints += [made - slack >= 4 + min(data["range"], 0), made - slack <= 4 + max(data["range"], 0)]
    return cp.Problem(cp.Minimize(cost), constraints).solve("CLARABEL")
