"""Plain HiGHS, with its own defaults, on a linear model's whole tree."""

import time

import highspy
import numpy as np

from sqdp_cli.methods.multistage.tree import TreeProgram
from sqdp_cli.models.graphs.multistage import graph_of


def solve(model, time_limit):
    """The optimum of a minimisation, or else HiGHS's status, and the CPU time of the solve alone."""
    graph = graph_of(model)
    form = TreeProgram(graph)
    cost, lower, upper, row_lower, row_upper = (vector[0] for vector in form.batch[:5])
    rows = form.program.rows
    highs = highspy.Highs()
    for option, value in {"output_flag": False, "threads": 1, "time_limit": float(time_limit)}.items():
        highs.setOptionValue(option, value)
    highs.addVars(len(cost), lower, upper)
    highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
    highs.addRows(len(row_lower), row_lower, row_upper, rows.nnz, rows.indptr, rows.indices, rows.data)
    start = time.process_time()
    highs.run()
    seconds = time.process_time() - start
    if (status := highs.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
        return highs.modelStatusToString(status).lower(), seconds
    return graph.cost_unit * (highs.getObjectiveValue() + form.constant), seconds
