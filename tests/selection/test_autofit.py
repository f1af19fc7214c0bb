"""What `autofit` makes of series whose kind is known."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxhmm as jh
from jaxhmm.cli import main
from jaxhmm.data.times.seasons import periods_of
from jaxhmm.selection.automatic.profile import Profile

NOISE = np.random.default_rng(0).normal(size=400)
WAVE = np.sin(2 * np.pi * np.arange(400) / 12)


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
    ],
)
def test_the_season_follows_from_the_index(index, periods):
    assert periods_of(index) == periods


@pytest.mark.parametrize(
    ("y", "expected"),
    [
        (NOISE, {"kind": "real", "season": 1, "is_persistent": False}),
        (NOISE.cumsum() - 100, {"kind": "real", "has_unit_root": True}),
        (100 + 3 * WAVE + NOISE, {"kind": "positive", "transform": None, "season": 12}),
        (np.exp(np.arange(400) / 80 + WAVE / 4 + NOISE / 10), {"transform": "log", "season": 12}),
        (np.round(np.exp(NOISE)), {"kind": "count"}),
        (np.linspace(600, 5, 400) + NOISE, {"is_near_zero": True}),
        (100 + 2.5 * np.arange(400), {"season": 1}),
        (np.round(30 + NOISE), {"kind": "positive"}),
        (np.round(30 + 6 * NOISE), {"kind": "count"}),
        (NOISE.clip(0), {"kind": "intermittent"}),
    ],
)
def test_the_profile_tells_the_kind_of_series(y, expected):
    profile = Profile.of([y], [12.0])
    assert {name: getattr(profile, name) for name in expected} == expected


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (NOISE[:8], {}, "at least 12"),
        (np.ones(50), {}, "constant"),
        (NOISE.reshape(-1, 2), {}, "target="),
        (NOISE, {"season": 1.5}, "season is"),
        (NOISE, {"horizon": 0}, "horizon"),
        (pd.Series(list("ab" * 20)), {}, "holds text"),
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
def test_a_panel_of_counts_follows_its_input():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"shop": np.repeat(["a", "b"], 22), "offer": rng.integers(2, size=44)})
    table["sold"] = rng.poisson(4 + 8 * table["offer"])
    result = jh.autofit(table, target="sold", inputs="offer", by="shop")
    found = result.forecast(2, inputs={"offer": [0, 1]}, quantiles=(0.05, 0.95))
    np.testing.assert_allclose(found["mean"], [4, 12, 4, 12], rtol=0.35)
    assert (found[["q0.05", "q0.95"]] % 1 == 0).all(axis=None)
    assert result.scores["rmse"].iloc[0] < result.scores["rmse"]["naive forecast"]


@pytest.mark.slow
def test_a_new_sequence_is_named_and_does_not_take_the_others_lags():
    def panel(rows):
        table = pd.DataFrame(
            {"shop": np.repeat(["a", "b", "new"], [26, 14, rows]), "y": NOISE[: 40 + rows]}
        )
        return table.assign(y=table["y"] + np.repeat([100, 130, 80], [26, 14, rows]))

    with pytest.raises(ValueError, match="'new' has only 1 row"):
        jh.autofit(panel(1), by="shop")
    with pytest.warns(jh.DataWarning, match="'new' has only 2 row"):
        result = jh.autofit(panel(2), by="shop")
    np.testing.assert_allclose(result.forecast(1)["mean"], [100, 130, 80], atol=4)
