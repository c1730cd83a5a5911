"""After how many stages the seasons of a list come round, as far as the list itself shows that."""

from collections.abc import Hashable, Sequence

from sqdp_cli.core.errors import warn

_CALENDAR = {4, 7, 12, 24, 48, 52, 96, 168, 365}  # quarters, weekdays, months, hours and their parts, weeks, days


def repeats_every(stages: Sequence[Hashable], period: int) -> bool:
    return stages[period:] == stages[:-period]


def period_of(objects: Sequence[Hashable], is_cycle: bool, numbers: Sequence[Hashable] | None = None) -> int:
    """Stages that are different objects but have the same `numbers` can still show that a list ends within a turn."""
    count = len(objects)
    periods = _periods(objects)
    if is_cycle:
        return next(period for period in periods if count % period == 0)
    if periods == [count] and numbers is not None and count % _periods(numbers)[0]:
        periods = _periods(numbers)
    if len(periods) == 1 or 2 * periods[0] <= count:
        return periods[0]
    # Winter, summer, winter may be a whole year, or a year and the start of the next.
    if len(usual := _CALENDAR.intersection(periods)) == 1:
        return usual.pop()
    if len(set(objects)) == periods[0]:  # each season has a stage of its own
        return periods[0]
    warn(
        f"the stages do not show whether their seasons come round after {periods[0]} stages or after {count}, so a "
        f"window of the back-test starts every {count} rows; for other windows, give them as `scenarios`"
    )
    return count


def _periods(stages: Sequence[Hashable]) -> list[int]:
    return [period for period in range(1, len(stages) + 1) if repeats_every(stages, period)]
