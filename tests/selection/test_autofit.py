"""What `autofit` makes of series whose kind is known."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxhmm as jh
from jaxhmm.cli import main
from jaxhmm.data.times.seasons import periods_of
from jaxhmm.selection.automatic.contest import Contest
from jaxhmm.selection.automatic.profile import Calendar, Profile
from jaxhmm.selection.automatic.weights import Distances, stacked

NOISE = np.random.default_rng(0).normal(size=400)
WAVE = np.sin(2 * np.pi * np.arange(400) / 12)
DAYS, HOURS = pd.date_range("2024", periods=126), pd.date_range("2024", periods=700, freq="h")
BAND = {"quantiles": (0.05, 0.5, 0.95)}


@pytest.mark.parametrize(
    ("index", "periods"),
    [
        (pd.period_range("2000", periods=50, freq="M"), (12,)),
        (pd.date_range("2000", periods=50, freq="QE"), (4,)),
        (pd.date_range("2000", periods=50, freq="D"), (7, 365.25)),
        (pd.date_range("2000", periods=50, freq="h"), (24, 168)),
        (pd.date_range("2000", periods=50, freq="W"), (52.1786,)),
        (pd.date_range("2000", periods=50, freq="YS"), ()),
        (pd.Index(1990 + np.arange(50) / 12), (12,)),
        (pd.RangeIndex(50), ()),
        (DAYS[DAYS.day_of_week < 6], (6, 313.0714)),
        (HOURS[(HOURS.hour >= 9) & (HOURS.hour <= 17)], (9, 63)),
        (HOURS[(HOURS.hour >= 9) & (HOURS.hour <= 17) & (HOURS.day_of_week < 5)], (9, 45)),
    ],
)
def test_the_season_follows_from_the_index(index, periods):
    assert periods_of(index) == periods


def profile_of(y, rows=None):
    data = jh.design(y)
    return Profile.of(data, Calendar.of(data, [12.0]), rows)


@pytest.mark.parametrize(
    ("y", "expected"),
    [
        (NOISE, {"kind": "real", "season": 1, "has_unit_root": False}),
        (NOISE.cumsum() - 100, {"kind": "real", "has_unit_root": True}),
        (100 + 3 * WAVE + NOISE, {"kind": "positive", "transform": None, "season": 12}),
        (np.exp(np.arange(400) / 80 + WAVE / 4 + NOISE / 10), {"transform": 0.25, "season": 12}),
        (np.round(np.exp(NOISE)), {"kind": "count"}),
        (np.linspace(600, 5, 400) + NOISE, {"is_near_zero": True}),
        (100 + 2.5 * np.arange(400), {"season": 1}),
        (np.round(30 + NOISE), {"kind": "positive"}),
        (np.round(30 + 6 * NOISE), {"kind": "count"}),
        (NOISE.clip(0), {"kind": "intermittent"}),
        (np.repeat(NOISE[:40], 10), {"is_often_flat": True, "season": 1}),
    ],
)
def test_the_profile_tells_the_kind_of_series(y, expected):
    profile = profile_of(y)
    assert {name: getattr(profile, name) for name in expected} == expected


def test_an_outlier_is_found_and_a_seasonal_peak_or_a_shift_is_not_one():
    y = 200 + 6 * NOISE[:96] + 900 * (np.arange(96) % 12 == 11)
    assert not len(profile_of(y + 500 * (np.arange(96) > 40)).outliers)
    for row, factor in [(95, 100), (94, 0), (20, 10)]:
        spoilt = np.where(np.arange(96) == row, factor * y, y)
        assert profile_of(spoilt).outliers.tolist() == [row]
        assert profile_of(spoilt).season == 12


def test_the_profile_of_the_trial_owes_nothing_to_the_later_rows():
    y, is_earlier = 100 + NOISE, np.arange(400) < 300
    changed = np.where(is_earlier, y, y * np.exp(WAVE + NOISE / 3))
    assert profile_of(changed)[:-1] != profile_of(y)[:-1]
    assert profile_of(changed, is_earlier)[:-1] == profile_of(y, is_earlier)[:-1]


def test_weights_go_from_the_usual_ones_to_the_best_mixture_as_forecasts_add_up():
    """The values are 0 on three rows in ten and 1 on the rest. Each of three models is sure of one."""
    observed = 1.0 * (np.arange(100) % 10 >= 3)
    sure = np.broadcast_to(np.array([0.0, 1, 5])[:, None, None], (3, 10, 100))
    distances, usual = Distances.of(sure, observed, np.zeros(100, int)), np.array([0.5, 0.25, 0.25])
    np.testing.assert_allclose(stacked(distances, usual, 1e-9), usual, atol=1e-6)
    np.testing.assert_allclose(stacked(distances, usual, 1e4), [0.3, 0.7, 0], atol=0.01)


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (NOISE[:8], {}, "at least 12"),
        (np.ones(50), {}, "constant"),
        (NOISE.reshape(-1, 2), {}, "target="),
        (NOISE, {"season": 1.5}, "season is"),
        (NOISE, {"horizon": 0}, "horizon"),
        (pd.Series(list("ab" * 20)), {}, "holds text"),
        (NOISE[:100].reshape(-1, 2), {"past_inputs": 1}, "Only fit_direct reads past_inputs"),
        (NOISE.reshape(-1, 2), {"inputs": 1, "past_inputs": 1}, "both inputs and past_inputs"),
    ],
)
def test_what_cannot_be_forecast_is_refused(table, options, words):
    with pytest.raises(ValueError, match=words):
        jh.autofit(table, **options)


@pytest.mark.slow
def test_a_raw_file_of_thirty_rows_with_a_hole_is_forecast(tmp_path, capsys):
    truth = np.exp(3 + np.arange(34) / 25 + 0.3 * np.tile([1, 0, -1.5, 0.5], 9)[:34])
    dates = pd.date_range("2010", periods=34, freq="QS", name="date")
    table = pd.DataFrame({"sales": truth * np.exp(NOISE[:34] / 30)}, dates)[:30].drop(dates[9])
    table.to_csv(file := tmp_path / "sales.csv")
    saved, figure = tmp_path / "fit", tmp_path / "sales.png"
    options = ["--steps", "4", "--horizon", "1", "--plot", str(figure), "--save", str(saved)]
    assert main(["forecast", str(file), *options]) == 0
    output = capsys.readouterr()
    found = pd.read_csv(io.StringIO(output.out), index_col=0, parse_dates=True)
    assert found.index.tolist() == dates[30:].tolist()
    np.testing.assert_allclose(found["mean"], truth[30:], rtol=0.15)
    assert ((found["q0.05"] < truth[30:]) & (truth[30:] < found["q0.95"])).all()
    assert "every 4 steps" in output.err
    assert figure.read_bytes().startswith(b"\x89PNG")

    result, again = jh.load(saved), jh.autofit(jh.read_table(file))
    assert result.summary() == again.summary()
    assert all(isinstance(member, jh.Fit) and member.prior for member in result.members.values())
    assert result.weights.sum() == pytest.approx(1)


def weight_of(result, is_of_kind):
    return sum(w for name, w in result.weights.items() if is_of_kind(result.members[name].model))


@pytest.mark.slow
def test_a_series_that_switches_is_forecast_by_regimes():
    """A calm spell about 0 and a rough one about 10 take turns. The last is calm."""
    is_rough = np.repeat(np.arange(10) % 2 == 0, [14, 9, 17, 12, 10, 16, 11, 15, 13, 13])
    result = jh.autofit(np.where(is_rough, 10 + 1.5 * NOISE[:130], 0.3 * NOISE[:130]))
    assert weight_of(result, lambda model: model.n_regimes == 2) > 0.5
    found = result.forecast(1, quantiles=(0.25, 0.75), exceed=(2, 6)).iloc[0]
    np.testing.assert_allclose(found[["q0.25", "q0.75"]], [-0.2, 0.2], atol=0.25)
    # If it leaves the calm, the other level is likelier than a value between.
    assert 0.03 < found["P(>6)"] < 0.2
    assert found["P(>2)"] - found["P(>6)"] < found["P(>6)"]


@pytest.mark.slow
def test_a_curved_relation_to_the_past_is_forecast_by_a_network():
    def step(y):
        return 1.6 * np.cos(1.6 * y)

    y = np.zeros(260)
    for t in range(1, len(y)):
        y[t] = step(y[t - 1]) + 0.15 * NOISE[t]
    result = jh.autofit(y[:200])
    assert weight_of(result, lambda model: isinstance(model.regimes[0].expert, jh.MLP)) > 0.5
    errors = result.predict(y)["mean"].tail(60) - step(y[199:-1])
    assert np.sqrt(np.mean(errors**2)) < 0.1


@pytest.mark.slow
def test_one_sale_and_a_late_launch_get_forecasts_of_their_size():
    once = jh.autofit(np.where(np.arange(40) == 22, 4, 0), season=12, horizon=6)
    np.testing.assert_allclose(once.forecast(6)["mean"], 0.1, rtol=0.5)
    launched = jh.autofit(np.append(np.zeros(30), [4, 6, 5, 9, 8, 11, 9, 10]), season=12)
    assert launched.forecast(3)["mean"].between(6, 13).all()
    assert "usual weights" in launched.summary()


@pytest.mark.slow
@pytest.mark.parametrize(("row", "factor"), [(-1, 100), (-1, 0), (-9, 100)])
def test_a_mistyped_value_is_named_and_leaves_the_forecast_near_the_level(row, factor):
    truth = 300 + 40 * WAVE[:96]
    y = pd.Series(truth + 7 * NOISE[:96], pd.period_range("2012-01", periods=96, freq="M"))[:84]
    y.iloc[row] *= factor
    with pytest.warns(jh.DataWarning, match=f"far from their neighbours.* at {y.index[row]}"):
        found = jh.autofit(y, horizon=12).forecast(12, **BAND)
    np.testing.assert_allclose(found["mean"], truth[84:], rtol=0.15)
    assert ((found["q0.05"] < truth[84:]) & (truth[84:] < found["q0.95"])).all()
    assert (found["q0.95"] - found["q0.05"]).max() < 200


@pytest.mark.slow
def test_a_price_that_seldom_changes_gets_a_band_as_wide_as_its_jumps():
    rng = np.random.default_rng(0)
    jumps = (rng.random((5001, 90)) < 0.15) * rng.normal(0, 4, (5001, 90))
    y = 150.5 + jumps[0].cumsum()
    last = jh.autofit(y, season=12, horizon=12).forecast(12, **BAND).iloc[-1]
    # The band of a random walk with the variance of these jumps.
    width = 2 * 1.645 * np.sqrt(12 * np.mean(np.diff(y) ** 2))
    assert last["q0.95"] - last["q0.05"] == pytest.approx(width, rel=0.2)


@pytest.mark.slow
def test_a_shop_that_closes_on_sundays_keeps_its_week():
    days = DAYS[DAYS.day_of_week < 6]
    usual = pd.Series(90.5 + np.array([0, 5, 0, 10, 25, 70])[days.day_of_week], days)
    result = jh.autofit((usual + 3 * NOISE[:108])[:96])
    found = result.forecast(12)["mean"]
    assert found.index.equals(days[96:])
    np.testing.assert_allclose(found, usual[96:], atol=4)
    assert "every 6 steps" in result.summary()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The posterior of scale")
def test_a_pattern_with_no_noise_is_continued():
    y = np.tile([10.5, 20, 30, 40, 50, 80, 5], 8)
    np.testing.assert_allclose(jh.autofit(y[:48], season=7).forecast(8)["mean"], y[48:], rtol=1e-3)


@pytest.mark.slow
def test_the_regimes_of_a_short_seasonal_series_give_no_runaway_paths():
    """With lags, some draws of the weights of a regime that has few rows would be explosive."""
    y = np.exp(5 + WAVE[:110] / 3 + NOISE[:110] * np.where(NOISE[110:220] > 1.3, 0.6, 0.15))
    contest = Contest(jh.design(y), (12.0,), (), 18, 0, False)
    found = contest.entries["two regimes"].final().forecast(60, quantiles=0.5)
    assert (found["mean"] < 1.5 * found["q0.5"]).all()
