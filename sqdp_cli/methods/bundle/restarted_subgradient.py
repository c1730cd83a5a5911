"""The restart scheme of Renegar and Grimmer (2022) on the projected subgradient method."""

import math
from collections.abc import Iterator

import numpy as np

from sqdp_cli.methods.base import Context, DeterministicMethod, Step
from sqdp_cli.models.convex import Oracle


class RestartedSubgradient(DeterministicMethod):
    """Copies with step sizes 2^i tolerance that hand their progress down. An iteration is one round of all copies."""

    name = "restarted-subgradient"
    label = "SUBGRAD RS"
    usual_iterations = 1_000_000

    def iterate(self, f: Oracle, context: Context) -> Iterator[Step]:
        top = max(0, math.ceil(math.log2(1 / context.tolerance)))
        accuracies = context.tolerance * 2.0 ** np.arange(-1, top + 1)
        x = np.tile(f.start(), (len(accuracies), 1))
        values, slopes, squares = (np.repeat(part, len(x), axis=0) for part in f.at_rows(x[:1]))
        goals = values - accuracies
        sent = None
        while True:
            if sent is not None:
                # A copy moves to the point that it was sent if that beats its own and reaches its goal.
                receivers, their_values = sent[0], sent[2]
                moves = (their_values < values[receivers]) & (their_values <= goals[receivers])
                for ours, theirs in zip((x, values, slopes, squares), sent[1:], strict=True):
                    ours[receivers[moves]] = theirs[moves]
            restarting, sent = (values <= goals).nonzero()[0], None
            if len(restarting):
                goals[restarting] = values[restarting] - accuracies[restarting]
                senders = restarting[restarting > 0]
                sent = (senders - 1, x[senders], values[senders], slopes[senders], squares[senders])
            x = f.project(x - (accuracies / (squares + 1e-200))[:, None] * slopes)
            values, slopes, squares = f.at_rows(x)
            yield Step(None, f.best_value, f.best_point)
