"""Seasons from dates, against pandas' own grouping by the calendar."""

import numpy as np
import pandas as pd
import pytest

from histories import persistent
from sqdp_cli import Autoregression, InputError, MarkovChain

pytestmark = pytest.mark.filterwarnings("error")
ZONES = ["Europe/Oslo", "America/New_York", "Australia/Sydney", "Asia/Kolkata"]


def noisy(dates, seed=0):
    return pd.Series(np.random.default_rng(seed).normal(size=len(dates)), dates)


def seasonal_means(series, period):
    return Autoregression.fit({"x": series}, period=period, order=0, outcomes=2).intercepts[:, 0]


def day_of_year(dates):
    return dates.strftime("%m-%d").str.replace("02-29", "02-28")


def by_calendar(series, keys):
    """Return the means of the groups, from that of the first row on."""
    means = series.groupby(np.asarray(keys)).mean()
    return np.roll(means.to_numpy(), -means.index.get_loc(np.asarray(keys)[0]))


@pytest.mark.parametrize(
    ("freq", "rows", "period", "season"),
    [
        ("MS", 90, 12, lambda dates: dates.month),
        ("BME", 90, 12, lambda dates: dates.month),
        ("QE", 60, 4, lambda dates: dates.quarter),
        ("W-WED", 700, 52, lambda dates: dates.isocalendar().week.clip(upper=52)),
        ("D", 200, 7, lambda dates: dates.day_of_week),
        ("D", 3000, 365, day_of_year),
        ("B", 200, 5, lambda dates: dates.day_of_week),
        ("10D", 90, 3, lambda dates: (dates - dates[0]).days // 10 % 3),
    ],
)
def test_seasons_are_those_of_the_calendar_though_dates_are_missing(freq, rows, period, season):
    series = noisy(pd.date_range("2019-05-14", periods=rows, freq=freq))
    series = series.drop(series.index[[7, 8, 30]])
    assert seasonal_means(series, period) == pytest.approx(by_calendar(series, season(series.index)))


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize(("freq", "period"), [("h", 24), ("h", 168), ("30min", 48)])
def test_hours_follow_the_local_clock_with_or_without_their_zone(zone, freq, period):
    series = noisy(pd.date_range("2031-03-01 05:00", "2031-11-10", freq=freq, tz=zone))
    dates = series.index
    expected = by_calendar(series, 1440 * dates.day_of_week * (period == 168) + 60 * dates.hour + dates.minute)
    assert seasonal_means(series, period) == pytest.approx(expected)
    assert seasonal_means(series.tz_localize(None), period) == pytest.approx(expected)


def test_a_chain_counts_a_repeated_hour_twice():
    series = noisy(pd.date_range("2031-03-20", "2031-11-01", freq="h", tz="Europe/Oslo"))
    chain = MarkovChain.fit({"x": series}, period=24, levels=1, outcomes=1)
    assert np.ravel(chain.centres) == pytest.approx(series.groupby(series.index.hour).mean())


MONTHS = pd.date_range("2001-03-01", periods=62, freq="MS")


@pytest.mark.parametrize(
    "index",
    [MONTHS, MONTHS.to_period(), MONTHS.date, MONTHS.strftime("%Y-%m"), MONTHS.tz_localize("Asia/Tokyo").astype(str)],
)
@pytest.mark.parametrize("kind", [Autoregression, MarkovChain])
def test_regular_dates_of_any_type_change_no_bit_of_a_fit(kind, index):
    values = persistent(62)
    dated, plain = (kind.fit({"x": each}, period=4, outcomes=3) for each in (pd.Series(values, index), values))
    assert "1 month from 2001-03-01" in repr(dated) and dated.next_season == plain.next_season == 2
    assert (dated.sample(20)["x"] == plain.sample(20)["x"]).all()


@pytest.mark.parametrize(
    ("days", "period"), [([f"{m}-{d}" for m in range(1, 13) for d in (1, 11, 21)], 36), (None, 52)], ids=str
)
def test_uneven_steps_that_fill_each_year_alike_are_taken_in_turn(days, period):
    days = days or pd.date_range("2001", periods=52, freq="7D").strftime("%m-%d")
    series = noisy(pd.to_datetime([f"{year}-{day}" for year in range(2001, 2013) for day in days]))
    assert seasonal_means(series, period) == pytest.approx(series.to_numpy().reshape(-1, period).mean(axis=0))


def test_series_with_other_dates_or_zones_are_laid_side_by_side():
    first, second = noisy(MONTHS), noisy(MONTHS.shift(5) + pd.offsets.MonthEnd(), 1)
    process = Autoregression.fit({"b": second, "a": first}, period=12, order=0, outcomes=2)
    assert process.intercepts[:, 1] == pytest.approx(by_calendar(first, first.index.month))
    assert np.roll(process.intercepts[:, 0], -5) == pytest.approx(by_calendar(second, second.index.month))
    hours = noisy(pd.date_range("2031-10-20", periods=300, freq="h", tz="Europe/Oslo"))
    both = Autoregression.fit({"a": hours, "b": hours.tz_convert("UTC")}, period=24, order=0, outcomes=2).intercepts
    assert (both[:, 0] == both[:, 1]).all()


@pytest.mark.parametrize("rows", [slice(None, None, -1), np.random.default_rng(0).permutation(62)])
def test_rows_out_of_order_are_sorted_with_a_warning(rows):
    with pytest.warns(UserWarning, match=r"'x': row \d \(20.*\) is older than the row before"):
        assert (seasonal_means(noisy(MONTHS).iloc[rows], 12) == seasonal_means(noisy(MONTHS), 12)).all()


HOURS = pd.date_range("2031-01-01", periods=200, freq="h")


@pytest.mark.parametrize(
    ("index", "words"),
    [
        (MONTHS.insert(5, MONTHS[4]), r"row 6 \(2001-07-01\) repeats the date"),
        (HOURS.append(pd.date_range("2031-01-09 08:00", periods=20, freq="15min")), "row 202 .* 15 minutes after"),
        (HOURS.append(pd.date_range("2031-01-10", periods=20, freq="D")), "from row 20. .* 1 day apart"),
        (HOURS.insert(3, pd.NaT), "row 4 has 'NaT' in place of a date"),
        (HOURS.as_unit("s").insert(200, np.datetime64("3031-01-01", "s")), "is a date mistyped"),
    ],
)
def test_dates_that_cannot_be_placed_are_refused_by_their_row(index, words):
    with pytest.raises(InputError, match=words):
        seasonal_means(noisy(index), 4)


def test_opening_hours_are_the_seasons_in_turn():
    series = noisy(pd.date_range("2031-01-01", periods=160, freq="bh"))
    assert seasonal_means(series, 8) == pytest.approx(series.groupby(series.index.hour).mean())


def test_a_history_that_is_mostly_gaps_says_so():
    with pytest.warns(UserWarning, match="of the steps of 1 hour have a row"):
        seasonal_means(noisy(HOURS[HOURS.hour < 7]), 5)
