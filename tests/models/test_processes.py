"""Fits on histories from known processes."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

from histories import persistent, skewed_seasons
from sqdp_cli import Autoregression, InputError, MarkovChain, independent


def regression(values, order):
    lags = np.column_stack([values[order - k - 1 : len(values) - k - 1] for k in range(order)])
    return np.linalg.lstsq(lags - values.mean(), values[order:] - values.mean())[0]


@pytest.mark.parametrize(("coefficients", "mean"), [((0.8,), 0), ((0.5, 0.3), 40), ((0.9, -0.4), 40), ((-0.6,), 40)])
def test_an_autoregression_finds_its_coefficients(coefficients, mean):
    history = persistent(5000, mean=mean, coefficients=coefficients)
    fresh = Autoregression.fit({"x": history}, order=len(coefficients)).sample(20_000, seed=1)["x"]
    assert regression(fresh, len(coefficients)) == pytest.approx(regression(history, len(coefficients)), abs=0.02)
    assert regression(fresh, len(coefficients)) == pytest.approx(coefficients, abs=0.05)
    assert (fresh.mean(), fresh.std()) == pytest.approx((history.mean(), history.std()), abs=0.1)


@pytest.mark.parametrize("order", [0, 1, 3])
def test_seasonal_means_spreads_correlations_and_signs_are_kept(order):
    history = skewed_seasons(150)
    history[41:47, 1] = np.nan
    process = Autoregression.fit({"x": pd.DataFrame(history)}, period=4, order=order, outcomes=20)
    fresh = process.sample(40_000)["x"]
    assert fresh.min() > 0 and repr(process).count("never negative") == 2
    for season in range(4):
        ours, theirs = fresh[season::4], history[season::4]
        assert ours.mean(axis=0) == pytest.approx(np.nanmean(theirs, axis=0), rel=0.02)
        assert ours.std(axis=0) == pytest.approx(np.nanstd(theirs, axis=0), rel=0.05)
        assert np.corrcoef(ours.T)[0, 1] == pytest.approx(pd.DataFrame(theirs).corr()[0][1], abs=0.15)


def test_a_season_that_is_always_zero_stays_zero():
    sun = np.abs(persistent(600)) * np.tile([0, 1, 3], 200)
    for process in (Autoregression.fit({"sun": sun}, period=3, order=2), MarkovChain.fit({"sun": sun}, period=3)):
        fresh = process.sample(3000)["sun"]
        assert not fresh[::3].any() and fresh.min() >= 0 and fresh.mean() == pytest.approx(sun.mean(), rel=0.05)


def test_it_says_when_a_linear_model_cannot_stay_positive():
    history = np.exp(persistent(3000, mean=0, coefficients=(-0.9,), spread=0.4))
    with pytest.warns(UserWarning, match=r"'x' is never negative, but \d.*% of its fitted values are"):
        process = Autoregression.fit({"x": history})
    assert "may be negative" in repr(process)


def test_a_chain_finds_its_levels_and_moves():
    rng = np.random.default_rng(0)
    moves = np.array([[0.9, 0.1, 0], [0.2, 0.7, 0.1], [0, 0.5, 0.5]])
    levels = [0]
    for _ in range(6000):
        levels.append(rng.choice(3, p=moves[levels[-1]]))
    history = np.array([[10, 900], [30, 500], [80, 100]])[levels] + rng.normal(size=(len(levels), 2))
    process = MarkovChain.fit({"a": history[:, 0], "b": history[:, 1]}, levels=3)
    fresh = process.sample(30_000)
    drawn = np.digitize(fresh["a"], [20, 50])
    counts = np.zeros((3, 3))
    np.add.at(counts, (drawn[:-1], drawn[1:]), 1)
    assert counts / counts.sum(axis=1, keepdims=True) == pytest.approx(moves, abs=0.04)
    assert (drawn == 2 - np.digitize(fresh["b"], [300, 700])).all()


@pytest.mark.parametrize("kind", [Autoregression, MarkovChain])
def test_a_fit_does_not_depend_on_units(kind):
    history = skewed_seasons(40)
    plain, scaled = (kind.fit({"x": history * unit}, period=4).sample(200)["x"] / unit for unit in (1, [1e-9, 1e7]))
    assert scaled == pytest.approx(plain, rel=1e-6)


@pytest.mark.parametrize(
    ("kind", "history", "options", "words"),
    [
        (Autoregression, {"x": persistent(30)}, {"period": 12}, "too little data.*longer history"),
        (MarkovChain, {"x": persistent(30)}, {"period": 12}, "too little data.*fewer `levels`"),
        (Autoregression, {"x": np.full(50, 0.1)}, {}, "'x' is 0.1 throughout"),
        (MarkovChain, {"x": np.ones((50, 2)) * [1, 2]}, {}, r"'x\[1\]' is 1 throughout"),
        (Autoregression, {"x": 1.05 ** np.arange(99)}, {}, "explosive.*trend"),
        (Autoregression, {"x": np.full(50, np.nan)}, {}, "too little data"),
        (Autoregression, {"x": persistent(30), "y": persistent(31)}, {}, "same times"),
        (Autoregression, persistent(30), {}, "must map the names"),
        (Autoregression, {"x": ["a", "b"]}, {}, "real numbers"),
        (Autoregression, {"x": [1, np.inf]}, {}, "infinite value in row 2"),
        (MarkovChain, {"x": persistent(30)}, {"levels": 0}, "levels"),
    ],
)
def test_a_bad_history_says_what_to_change(kind, history, options, words):
    with pytest.raises(InputError, match=words):
        kind.fit(history, **options)


def exact_moments(process, steps=400):
    """Return the means and spreads by season at which a fit of one series and order 1 settles."""
    mean = square = 0.0
    found = {}
    for season in np.arange(steps * process.period) % process.period:
        slope, intercept = process.coefficients[season].item(), process.intercepts[season].item()
        square = intercept**2 + 2 * intercept * slope * mean + slope**2 * square
        mean = intercept + slope * mean
        square += (square if process.in_proportion[0] else 1) * (
            process.probabilities @ process.shocks[season, :, 0] ** 2
        )
        found[season] = mean, np.sqrt(max(square - mean**2, 0))
    return np.transpose(list(found.values()))


@pytest.mark.filterwarnings("error")
def test_solar_power_and_rare_rain_keep_their_spreads():
    rng, t = np.random.default_rng(0), np.arange(8 * 365)
    height = -0.6 * np.cos(np.pi * t / 4) - 0.45 * np.cos(2 * np.pi * t / len(t))
    power = np.round(1000 * height.clip(0) / (1 + np.exp(lfilter([0.4], [1, -0.95], rng.normal(size=len(t))))))
    rain = (rng.random(2000) < 0.03) * rng.exponential(10, 2000)
    for history, period in ((power, 8), (rain, 1)):
        process = Autoregression.fit({"x": history}, period=period, outcomes=8)
        means, spreads = exact_moments(process, 30)
        assert means == pytest.approx(history.reshape(-1, period).mean(axis=0), abs=1e-6)
        assert spreads == pytest.approx(history.reshape(-1, period).std(axis=0), rel=0.1, abs=0.005 * spreads.max())
        assert process.sample(500)["x"].min() >= 0


def test_a_spread_that_cannot_be_kept_gets_a_warning():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match=r"cannot keep the spread of 'rain\[.\]': it is \d+% narrower"):
        Autoregression.fit({"rain": (rng.random((900, 2)) < 0.03) * rng.exponential(10, (900, 2))}, outcomes=5)


@pytest.mark.parametrize("is_skewed", [False, True])
def test_a_river_upstream_foretells_one_downstream(is_skewed):
    upstream = persistent(1501, mean=0, coefficients=(0.3,))
    upstream = np.exp(0.6 * upstream) if is_skewed else upstream
    history = np.column_stack([upstream[1:], 2e6 * (upstream[:-1] + np.random.default_rng(1).uniform(0, 0.4, 1500))])
    process = Autoregression.fit({"x": history}, period=2, cross=True)
    assert process.coefficients.shape == (2, 1, 2, 2)
    assert process.coefficients[:, 0, 1, 0] == pytest.approx(2e6, rel=0.02)
    fresh = process.sample(8000)["x"]
    ours, theirs = (np.corrcoef(table[:-1, 0], table[1:, 1])[0, 1] for table in (fresh, history))
    assert ours == pytest.approx(theirs, abs=0.01) and theirs > 0.95
    assert fresh.std(axis=0) == pytest.approx(history.std(axis=0), rel=0.07) and (fresh.min() > 0) == is_skewed
    expected = process.intercepts[0] + process.coefficients[0, 0] @ history[-1]
    assert process.forecast(1)["x"][0] == pytest.approx(expected)


def test_the_forecast_of_a_chain_follows_its_transitions():
    history = skewed_seasons(30)[:-1, 0]
    chain = MarkovChain.fit({"x": history}, period=4, levels=3)
    chances = chain.transitions[3][np.abs(chain.centres[2][:, 0] - history[-1]).argmin()]
    expected = [chances @ chain.centres[3], chances @ chain.transitions[0] @ chain.centres[0]]
    assert chain.forecast(2)["x"] == pytest.approx(np.ravel(expected))


def test_a_process_goes_on_after_later_data_however_they_are_given():
    series = pd.Series(persistent(125), pd.date_range("2001", periods=125, freq="MS"))
    process = Autoregression.fit({"x": series[:120]}, period=12, order=2)
    before = process.forecast(3)["x"]
    expected = process.intercepts[5, 0] + process.coefficients[5].ravel() @ series.to_numpy()[:-3:-1]
    values = series.to_numpy()
    for later in (series, series[100:], series[120:], series[123:], values[120:], values):
        assert process.after({"x": later}).forecast(1)["x"] == pytest.approx([expected])
    assert process.after({"x": series[120:124]}).after({"x": series[124:]}).forecast(1)["x"] == pytest.approx(
        [expected]
    )
    unknown = pd.Series(np.nan, series.index[121:122])
    assert process.after({"x": unknown}).forecast(1)["x"] == pytest.approx(before[2:])
    assert (process.forecast(3)["x"] == before).all()


@pytest.mark.parametrize("kind", [Autoregression, MarkovChain])
def test_a_curve_is_placed_by_its_dates_and_then_the_own_means_return(kind):
    months = pd.date_range("2001", periods=124, freq="MS")
    process = kind.fit({"x": pd.Series(persistent(120), months[:120])}, period=2)
    own = process.forecast(6)["x"]
    moved = process.with_mean({"x": pd.Series([1, 2, 30, np.nan, 50], months[118:123])})
    assert moved.forecast(6)["x"] == pytest.approx([30, own[1], 50, *own[3:]])
    assert moved.with_mean({"x": [9]}).forecast(6)["x"] == pytest.approx([9, *own[1:]])
    assert moved.after({"x": [np.nan]}).forecast(2)["x"] == pytest.approx([own[1], 50])
    with pytest.raises(InputError, match="ends before the next stage"):
        process.with_mean({"x": pd.Series(1.0, months[:3])})
    with pytest.warns(UserWarning, match="around this curve some values are"):
        process.with_mean({"x": [0.1]})


def test_independent_lists_give_all_combinations():
    outcomes = independent({"a": [1, 2, 3], "b": [[0, 1], [2, 3]]})
    assert sorted((each["a"], *each["b"]) for each in outcomes) == [(a, b, b + 1) for a in (1, 2, 3) for b in (0, 2)]


def test_independent_distributions_fill_every_stratum():
    laws = {"old": stats.gamma(2), "new": stats.Normal(mu=5, sigma=2), "many": stats.norm([0, 9], 1), "list": [4, 7]}
    outcomes = independent(laws, count=40, seed=3)
    for name in ("old", "new", "many"):
        strata = np.floor(40 * laws[name].cdf(np.array([each[name] for each in outcomes])))
        assert (np.arange(40) == np.sort(strata, axis=0).T).all()
    assert sum(each["list"] == 4 for each in outcomes) == 20
    assert independent(laws, count=40, seed=3)[0]["old"] == outcomes[0]["old"] != independent(laws)[0]["old"]


@pytest.mark.parametrize("values", [{"a": 3}, {"a": []}, {"a": stats.gamma}, {"a": stats.norm(0, -1)}, [1, 2]])
def test_independent_refuses_what_is_no_distribution(values):
    with pytest.raises(InputError):
        independent(values)


@pytest.mark.parametrize("kind", [Autoregression, MarkovChain])
def test_a_period_longer_than_the_history_is_refused_without_a_loop_over_it(kind):
    with pytest.raises(InputError, match="too little data"):
        kind.fit({"x": persistent(240)}, period=10**12)


@pytest.mark.parametrize("dtype", ["Float64", "Int64"])
def test_the_values_of_a_nullable_column_are_fitted_with_their_gaps(dtype):
    plain = np.round(10 * persistent(100))
    plain[4] = np.nan
    nullable = pd.Series(plain).astype(dtype).values
    assert repr(Autoregression.fit({"x": nullable})) == repr(Autoregression.fit({"x": plain}))
