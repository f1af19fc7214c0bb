"""Several named sequences, and tables that hold several without saying so."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import jaxhmm as jh
from jaxhmm.data.sequences import time_ranks
from tests.examples import switching_model, switching_series

DAYS = pd.date_range("2021-05-01", periods=70, name="day")
SPANS = {"east": DAYS[:60], "north": DAYS[10:], "west": DAYS[5:50]}
TABLES = {
    name: pd.DataFrame({"y": switching_series(len(days), seed) + seed}, days)
    for seed, (name, days) in enumerate(SPANS.items())
}
INDEXED = pd.concat(TABLES, names=["site"])
LONG = INDEXED.reset_index()
SHUFFLED = LONG.sample(frac=1, random_state=0)


@cache
def known():
    return jh.apply(switching_model(), jh.design(LONG, by="site", lags=1))


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (SHUFFLED, {"by": "site"}),
        (SHUFFLED.set_index("day"), {"by": "site", "freq": "D"}),
        (SHUFFLED.set_index("site"), {"by": "site"}),
        (INDEXED, {}),
        (INDEXED, {"by": "site"}),
        (INDEXED["y"], {"freq": "D"}),
        (INDEXED.swaplevel().sort_index(ascending=False), {}),
        (SHUFFLED.groupby("site"), {}),
        (INDEXED.groupby(level="site")["y"], {}),
        (SHUFFLED.astype({"site": "category"}), {"by": "site"}),
        (TABLES, {}),
    ],
)
def test_every_form_of_a_panel_keeps_its_lags_apart(table, options):
    data = jh.design(table, lags=1, **options)
    lagged = INDEXED.groupby("site").shift().dropna()
    assert_array_equal(data.regressors, lagged)
    assert data.index.tolist() == lagged.index.tolist()
    assert data.index.names == ["sequence" if table is TABLES else "site", "day"]
    assert np.flatnonzero(data.first).tolist() == [0, 59, 118]


def test_numeric_names_and_times_are_no_targets():
    table = pd.DataFrame(
        {"firm": [7, 3] * 3, "year": np.repeat([2003, 2002, 2001], 2), "y": range(6)}
    )
    for data in (jh.design(table, by="firm"), jh.design(table.set_index(["year", "firm"]))):
        assert dict(zip(data.index, data.targets.tolist(), strict=True)) == {
            (firm, year): [y] for firm, year, y in table.to_numpy()
        }
        assert data.targets[:, 0].tolist() == [5, 3, 1, 4, 2, 0]


def test_two_columns_can_name_a_sequence():
    table = pd.concat([LONG.assign(kind="a"), LONG.assign(kind="b")])
    with pytest.raises(ValueError, match=r"by=\['site', 'kind'\]"):
        jh.design(table.reset_index(drop=True))
    with pytest.raises(ValueError, match=r"sequence 'east' occurs more than once.*by='kind'"):
        jh.design(table, by="site")
    result = jh.apply(switching_model(), jh.design(table, by=["site", "kind"], lags=1))
    assert result.forecast(1).index[1] == ("east", "b", DAYS[60])
    assert result.log_likelihood == pytest.approx(2 * known().log_likelihood)


def test_a_calendar_in_two_levels_is_one_series():
    series = pd.Series(np.arange(36.0), pd.date_range("2001", periods=36, freq="MS"))
    by_month = series.groupby([series.index.year, series.index.month]).mean()
    for table in (by_month, by_month.rename_axis(["Year", "Month"])):
        assert jh.design(table, lags=1).regressors[:, 0].tolist() == list(range(35))


@pytest.mark.parametrize(
    "names", [("day", "trial"), ("year", "qtr"), ("Jahr", "Monat"), ("iso_year", "iso_week")]
)
def test_a_time_and_its_parts_are_one_series(names):
    series = pd.Series(
        np.arange(40.0), pd.MultiIndex.from_product([range(1990, 2000), range(1, 5)], names=names)
    )
    result = jh.apply(switching_model(), jh.design(series, lags=1))
    assert result.data.regressors[:, 0].tolist() == list(range(39))
    assert result.forecast(1).index.tolist() == [(2000, 1)]


def test_a_doubtful_level_is_pointed_out():
    hourly = pd.Series(np.arange(72.0), pd.date_range("2020", periods=72, freq="h"))
    with pytest.warns(jh.DataWarning, match="times of one series"):
        assert (
            jh.design(hourly.groupby([hourly.index.date, hourly.index.hour]).mean()).first.sum()
            == 1
        )
    assert jh.design(hourly.groupby([hourly.index.date, hourly.index.time]).mean()).first.sum() == 1
    index = pd.MultiIndex.from_product([range(6), range(1, 13)])
    assert jh.design(hourly.set_axis(index.set_names(["wave", "id"]))).first.sum() == 12
    with pytest.warns(jh.DataWarning, match="'m' was read as the names of 12"):
        jh.design(hourly.set_axis(index.set_names(["year", "m"])))


@pytest.mark.parametrize("name", ["T", "time", "duration"])
def test_a_measurement_is_never_the_clock(name):
    values = np.random.default_rng(0).permutation(165) ** 2 + 200
    values = {"T": values / 7, "time": values, "duration": pd.to_timedelta(values, "s")}[name]
    data = jh.design(
        LONG.drop(columns="day").assign(**{name: values}), by="site", target="y", lags=1
    )
    assert_array_equal(data.regressors, known().data.regressors)


def counted(form):
    days, table = LONG["day"], LONG.drop(columns="day")
    if form == "parts":
        return table.assign(month=days.dt.month, day=days.dt.day)
    return table.assign(
        **{form: days.dt.strftime("%d/%m/%Y") if form == "date" else days.dt.day_of_year}
    )


@pytest.mark.parametrize("form", ["week", "visit", "time_s", "date", "parts"])
def test_sequences_are_ordered_and_aligned_by_any_usual_time(form):
    with pytest.warns(jh.DataWarning, match="by='site'"):
        jh.design(counted(form), target="y")
    data = jh.design(counted(form).sample(frac=1, random_state=0), by="site", lags=1)
    assert_array_equal(data.regressors, known().data.regressors)
    assert_array_equal(time_ranks(data), time_ranks(known().data))


def test_sequences_without_times_are_aligned_with_a_warning():
    with pytest.warns(jh.DataWarning, match="taken to begin together"):
        time_ranks(jh.design(LONG.drop(columns="day"), by="site"))


def test_repeated_dates_name_the_column():
    for table in (LONG, SHUFFLED.set_index("day")):
        with pytest.raises(ValueError, match=r"more than once.*by='site'"):
            jh.design(table)


@pytest.mark.parametrize(
    "table",
    [
        LONG.assign(day=LONG["day"] + pd.to_timedelta(np.arange(165), "s")),
        LONG.assign(day=LONG["day"].dt.strftime("%d/%m/%Y")),
        LONG.drop(columns="day").assign(t=LONG.groupby("site").cumcount()),
        LONG.drop(columns="day").assign(year=1900 + LONG["day"].dt.day_of_year).set_index("year"),
        pd.concat([t.reset_index(drop=True).assign(site=name) for name, t in TABLES.items()]),
        LONG.set_index("site"),
    ],
    ids=["restart", "text", "counter", "years", "joined", "index"],
)
def test_times_that_restart_name_the_column_and_its_advice_works(table):
    with pytest.warns(jh.DataWarning, match="by='site'"):
        jh.design(table, target="y")
    assert_array_equal(
        jh.design(table, target="y", by="site", lags=1).regressors, known().data.regressors
    )


def test_a_restart_in_a_file_outlives_the_readers_sorting(tmp_path):
    tracks = LONG.assign(day=LONG["day"] + pd.to_timedelta(np.arange(165), "s"))
    tracks.to_csv(tmp_path / "tracks.csv", index=False)
    table = jh.read_table(tmp_path / "tracks.csv")
    with pytest.warns(jh.DataWarning, match="by='site'"):
        jh.design(table)
    assert_allclose(jh.design(table, by="site", lags=1).regressors, known().data.regressors)
    assert len(jh.design(table[table["site"] == "west"])) == 45


def test_one_series_with_covariates_is_left_in_peace():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"year": np.repeat([2001, 2002, 2003], 12), "month": [*range(1, 13)] * 3})
    table = table.assign(
        y=rng.normal(size=36), sky=rng.choice(["sun", "rain"], 36), time=rng.random(36)
    )
    for form in (
        table,
        table.drop(columns="month"),
        table.set_axis(DAYS[:36]).sample(frac=1, random_state=0),
    ):
        assert_array_equal(jh.design(form, target="y").targets[:, 0], table["y"])


def test_an_input_or_a_day_names_no_sequence():
    y = np.random.default_rng(0).normal(size=48)
    joined = pd.concat(
        [pd.DataFrame({"y": y[:24], "post": 0}), pd.DataFrame({"y": y[24:], "post": 1})]
    )
    hourly = pd.DataFrame({"y": y, "time": np.arange(48) % 24, "dayno": np.arange(48) // 24})
    for data in (jh.design(joined, inputs="post"), jh.design(hourly, target="y")):
        assert_array_equal(data.targets[:, 0], y)


def test_rows_without_a_name_are_not_dropped():
    table = LONG.assign(site=LONG["site"].mask(LONG.index < 2))
    for source, options in [(table, {"by": "site"}), (table.groupby("site"), {})]:
        with pytest.raises(ValueError, match=r"2 row.*no value of 'site'"):
            jh.design(source, **options)


def test_a_list_of_rows_is_pointed_out():
    rows = np.arange(40.0).reshape(20, 2)
    for form in (rows.tolist(), list(rows), list(map(tuple, rows))):
        with pytest.warns(jh.DataWarning, match=r"20 sequences of 2.*np.array\(rows\)"):
            assert jh.design(form).first.sum() == 20
    assert jh.design(list(map(pd.Series, rows))).first.sum() == 20
    assert jh.design(rows.T.tolist()).first.sum() == 2


def test_scores_and_forecasts_are_those_of_each_sequence_alone():
    result = known()
    scores, future = result.score(by_sequence=True), result.forecast(3, regimes=True, paths=1000)
    assert scores.sum() == pytest.approx(result.score(SHUFFLED))
    assert future.index.names == ["site", "day"]
    for name, table in TABLES.items():
        alone = jh.apply(switching_model(), jh.design(table, lags=1))
        assert scores[name] == pytest.approx(alone.log_likelihood)
        assert_frame_equal(
            future.loc[name], alone.forecast(3, regimes=True, paths=1000), check_freq=False
        )
        assert_allclose(result.regimes().loc[name], alone.regimes())
    assert result.evaluate(last=5)["rows"] == 15


def test_each_sequence_draws_its_own_paths():
    twins = known().forecast(1, data={"a": TABLES["east"], "b": TABLES["east"]}, samples=1000)
    assert abs(np.corrcoef(twins.filter(like="sample"))[0, 1]) < 4 / np.sqrt(1000)


def test_future_inputs_by_name_or_for_all():
    table = LONG.assign(x=np.arange(165.0))
    train = table[table.groupby("site").cumcount(ascending=False) >= 2]
    model = jh.Switching(jh.Gaussian(jh.Linear([1, 1000, 2000])))
    result = jh.apply(model, jh.design(train, by="site", target="y", inputs=["x", "site"]))
    expected = [58, 59, 1118, 1119, 2163, 2164]
    by_name = {"east": [58, 59], "north": [118, 119], "west": [163, 164]}
    by_name = {name: {"x": values} for name, values in by_name.items()}
    for inputs in (table[::-1], table.set_index(["day", "site"]), table.groupby("site"), by_name):
        assert result.forecast(2, inputs=inputs)["mean"].tolist() == expected
    common = pd.DataFrame({"x": np.arange(70.0)}, DAYS)
    assert result.forecast(1, inputs=common)["mean"].tolist() == [58, 1068, 2048]
    with pytest.raises(ValueError, match=r"does not say whose.*'site'"):
        result.forecast(2, inputs={"x": range(6)})
    with pytest.raises(ValueError, match="no rows for sequence 'west'"):
        result.forecast(2, inputs=table[table["site"] != "west"])


def test_a_panel_is_backtested_by_date():
    data = jh.design(LONG, by="site", lags=1)
    test = jh.backtest(jh.build_model(data), data, start=45, refit_every=12)
    pairs = INDEXED.assign(lag=INDEXED.groupby("site").shift()).dropna()
    day = pairs.index.get_level_values("day")
    assert test.fits.index.tolist() == [DAYS[45], DAYS[57]]
    assert test.predictions.index.equals(pairs.index[day > DAYS[45]])
    for origin in test.fits.index:
        line = np.polyfit(*pairs[day <= origin][["lag", "y"]].to_numpy().T, 1)
        ahead = pairs[(day > origin) & (day <= origin + pd.Timedelta(days=12))]
        assert_allclose(
            test.predictions["mean"][ahead.index], np.polyval(line, ahead["lag"]), atol=1e-4
        )


def test_a_stream_never_runs_from_one_name_into_another():
    result = known()
    later = pd.DataFrame({"site": "west", "day": DAYS[50:53], "y": [1.0, 2, 3]})
    state = jh.stream(result)
    gain = result.score(pd.concat([LONG, later], ignore_index=True)) - result.log_likelihood
    assert state.update(later).log_likelihood == pytest.approx(gain)
    with pytest.raises(ValueError, match="sequence 'south', but the stream follows 'west'"):
        state.update(later.assign(site="south"))


def test_a_saved_panel_still_splits_new_tables(tmp_path):
    known().save(tmp_path / "fit")
    again = jh.load(tmp_path / "fit")
    assert_frame_equal(again.forecast(1), known().forecast(1))
    assert_frame_equal(again.predict(SHUFFLED), known().predict())


def newest_first(name):
    steps = np.arange(12, 0, -1)
    return pd.DataFrame(
        {"id": np.repeat(["a", "b"], 12), name: [*steps] * 2, "y": np.sin(range(24))}
    )


def test_ds_is_a_time():
    table = newest_first("ds")
    data = jh.design(table, by="id", target="y")
    assert data.targets[:12, 0].tolist() == table["y"].tolist()[11::-1]


@pytest.mark.parametrize("target", ["y", None])
def test_a_column_that_falls_in_every_sequence_is_pointed_out(target):
    table = newest_first("tick")
    with pytest.warns(jh.DataWarning, match="'tick' falls steadily within every sequence"):
        jh.design(table, by="id", target=target)
    jh.design(table.assign(time=np.arange(24)), by="id", target=target)
    jh.design(table.assign(tick=np.r_[12:0:-1, 0:12]), by="id", target=target)
    jh.design(table, by="id", target="tick")


def test_names_that_look_alike_are_pointed_out():
    table = pd.DataFrame({"id": ["a b", "a\xa0b"] * 3, "y": np.sin(range(6))})
    with pytest.warns(jh.DataWarning, match="look alike"):
        jh.design(table, by="id")
