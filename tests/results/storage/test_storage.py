import datetime
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dateutil.relativedelta import FR
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_index_equal

import jaxhmm as jh
from jaxhmm.models.values import flatten
from jaxhmm.results.storage.codec import MODELS
from tests.examples import switching_fit, switching_model, switching_series
from tests.saved import Ramp
from tests.saved.released_family import NegativeBinomial

SAVED = Path(__file__).parents[2] / "saved" / "v1"
EXPECTED = {
    (folder.name, name): expected
    for folder in sorted(SAVED.parent.glob("v*"))
    for name, expected in json.loads((folder / "expected.json").read_text()).items()
}
TEMPLATES = {
    "own_module": jh.Switching(jh.Gaussian(Ramp())),
    "own_family": jh.Switching(NegativeBinomial(jh.Linear([]))),
}

ODD_FREQUENCIES = [
    pd.offsets.CustomBusinessMonthEnd(holidays=["2020-03-31", "2021-09-30"]),
    pd.offsets.Week(),
    pd.offsets.BusinessHour(start="10:00", end="13:00"),
    pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue", offset=datetime.timedelta(hours=1)),
    pd.DateOffset(months=1, day=1, weekday=FR(3)),
]


@pytest.mark.parametrize(("version", "name"), EXPECTED)
def test_files_of_every_version_open_whole(version, name):
    """They were written by another process, with the figures in expected.json."""
    result = jh.load(SAVED.parent / version / f"{name}.jaxhmm", template=TEMPLATES.get(name))
    expected = EXPECTED[version, name]
    if "series" in expected:
        assert result.scores["status"].to_dict() == expected["statuses"]
        result = result[expected["series"]]
    # A fit with a prior draws its posterior again, from a curvature that has rounding error.
    rtol = 1e-8 if expected.get("members_redraw") else 1e-12
    assert_allclose(result.score(), expected["log_likelihood"], rtol=rtol)
    if "draws" in expected:
        assert len(result.draws) == expected["draws"]
    elif "weights" in expected:
        assert result.weights.to_dict() == expected["weights"]
    elif "horizon" in expected:
        assert (result.horizon, result.n_params) == (expected["horizon"], expected["n_params"])
    else:
        assert (result.n_params, result.dropped) == (expected["n_params"], expected["dropped"])
        assert len(result.restarts) == expected["starts"]
        assert (result.history is not None) == expected["searched"]
    forecast = result.forecast(1, inputs=expected["inputs"])
    redraws = getattr(result, "prior", None) is not None
    assert_allclose(forecast.iloc[0], expected["forecast"], rtol=1e-8 if redraws else rtol)
    assert str(forecast.index[0]) == expected["next"]


def test_every_class_of_the_format_is_in_some_saved_file():
    paths = SAVED.parent.glob("v*/*.jaxhmm")
    manifests = "".join(zipfile.Path(path, "manifest.json").read_text() for path in paths)
    assert not [name for name in MODELS.classes if f'"class": "{name}"' not in manifests]


def test_a_round_trip_keeps_everything(tmp_path):
    result = switching_fit()
    result.save(tmp_path / "fit")
    again = jh.load(tmp_path / "fit")
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]
    assert_array_equal(flatten(again.model), flatten(result.model))
    assert again.summary() == result.summary()
    for ask in (
        lambda f: f.restarts,
        lambda f: f.traces,
        lambda f: f.forecast(3, quantiles=0.1, average=2),
    ):
        assert_frame_equal(ask(again), ask(result), check_exact=True)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-03-25", periods=20, tz="Europe/Paris", name="day"),
        pd.date_range("2020-01-15", periods=20, freq=pd.DateOffset(months=1)),
        pd.bdate_range("2020", periods=20, freq="C", holidays=["2020-01-06"]),
        *(pd.date_range("2020-01-01", periods=22, freq=freq)[:20] for freq in ODD_FREQUENCIES),
        pd.period_range("1990Q1", periods=20, freq="Q"),
        pd.Index([datetime.date(2020, 1, day) for day in range(1, 21)]),
        pd.Index([f"row {i}" for i in range(20)]),
        pd.to_timedelta(np.arange(20) ** 2, unit="s"),
        pd.Index(np.arange(20) / 4),
    ],
)
def test_every_index_survives(index, tmp_path):
    series = pd.Series(switching_series(20), index, name=("a", 1))
    for table in (series, [series, series]):
        result = jh.apply(switching_model(), jh.design(table, lags=1))
        result.save(tmp_path / "fit")
        assert_index_equal(jh.load(tmp_path / "fit").data.index, result.data.index)
        assert_frame_equal(jh.load(tmp_path / "fit").forecast(1), result.forecast(1))


def test_held_out_rows_stay_out_of_the_file(tmp_path):
    jh.apply(switching_model(), jh.design(switching_series(), lags=1)[10:30]).save(tmp_path / "fit")
    assert len(jh.load(tmp_path / "fit").data._labels.table) == 21


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    (tmp_path / "fit").write_text("old")

    def full(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "save", full)
    with pytest.raises(OSError, match="No space"):
        switching_fit().save(tmp_path / "fit")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("fit", "old")]


def rewritten(path, change, source=SAVED / "poisson.jaxhmm"):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return path


def as_version_1(result, path, freq):
    """`result` as the first release saved it, with `freq` for its frequency's short name."""
    result.save(path)
    with zipfile.ZipFile(path) as file:
        members = {name: file.read(name) for name in file.namelist()}
    manifest = json.loads(members["manifest.json"]) | {"version": 1}
    data = manifest["data"]
    for added in ("by", "levels", "depth", "numbered", "transform", "difference", "clock", "steps"):
        del data[added]
    for added in ("prior", "log_prior", "posterior", "appended"):
        del manifest[added]
    data["freq"] = freq
    data["table"]["index"]["freq"] = (
        data["table"]["index"]["freq"] if "periods" in data["table"]["index"] else freq
    )
    with zipfile.ZipFile(path, "w") as file:
        for name, content in (members | {"manifest.json": json.dumps(manifest)}).items():
            file.writestr(name, content)
    return path


@pytest.mark.parametrize(
    ("freq", "written"),
    [
        (pd.offsets.CustomBusinessMonthEnd(holidays=["2020-03-31"]), "CBME"),
        (pd.offsets.Week(), "W"),
        (pd.offsets.BusinessHour(start="10:00", end="13:00"), "bh"),
        ("ME", "M"),
        ("QE-NOV", "Q-NOV"),
        ("YS", "AS"),
        ("YE", "A"),
        ("2h", "2H"),
        ("90min", "1H30T"),
        ("ms", "L"),
    ],
)
def test_version_1_frequencies_still_forecast(freq, written, tmp_path):
    index = pd.date_range("2020-01-01 10:00", periods=42, freq=freq)
    data = jh.design(pd.Series(switching_series(40), index[:40]), lags=1, freq=freq)
    result = jh.load(as_version_1(jh.apply(switching_model(), data), tmp_path / "fit", written))
    assert result.forecast(1).index[0] == index[40]
    assert len(result.predict(pd.Series(switching_series(42), index))) == 41


@pytest.mark.parametrize(
    ("freq", "written"),
    [
        (pd.DateOffset(2, months=1), {"n": 2, "offset": {"months": 1}}),
        (
            pd.offsets.CustomBusinessDay(holidays=["2020-01-06", "2020-02-27"]),
            {"n": 1, "weekmask": "Mon Tue Wed Thu Fri", "holidays": ["2020-01-06", "2020-02-27"]},
        ),
    ],
)
def test_version_1_frequencies_with_no_short_name_are_kept(freq, written, tmp_path):
    index = pd.date_range("2020-01-01", periods=41, freq=freq)
    data = jh.design(pd.Series(switching_series(40), index[:40]), lags=1, freq=freq)
    result = jh.load(as_version_1(jh.apply(switching_model(), data), tmp_path / "fit", written))
    assert result.data.labels.columns.freq == freq
    assert result.forecast(1).index[0] == index[40]


def test_an_old_file_gets_the_options_of_a_refit_from_its_record():
    plain, pruned = (jh.load(SAVED / f"{name}.jaxhmm") for name in ("poisson", "pruned_network"))
    assert plain.options.method == tuple(plain.method.split(", then "))
    assert (plain.options.restarts, pruned.options.restarts) == (len(plain.restarts), 0)
    each = next(iter(jh.load(SAVED.parent / "v2" / "each.jaxhmm").values()))
    assert each.options.restarts == len(each.restarts)


@pytest.mark.parametrize(
    ("name", "expected"),
    [("GradientDescent", ("em", jh.estimators.GradientDescent(learning_rate=0.5))), ("Path", None)],
)
def test_version_3_estimators_are_built_only_if_they_are_listed(name, expected, tmp_path):
    written = json.dumps(["em", [name, {"learning_rate": 0.5}]]).encode()
    old = SAVED.parent / "v3" / "continuous_time.jaxhmm"
    path = rewritten(tmp_path / "fit", lambda _, text: text.replace(b'"auto"', written), old)
    assert jh.load(path).options.method == expected


def test_saving_keeps_the_mode_of_the_old_file(tmp_path):
    for mode in (0o600, 0o664):
        (tmp_path / "fit").touch()
        (tmp_path / "fit").chmod(mode)
        switching_fit().save(tmp_path / "fit")
        assert (tmp_path / "fit").stat().st_mode & 0o777 == mode


def test_bad_files_get_a_clear_error(tmp_path):
    path, whole = tmp_path / "fit", (SAVED / "poisson.jaxhmm").read_bytes()
    for length in (2, 100, len(whole) // 2, len(whole) - 5):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated or damaged"):
            jh.load(path)
    np.savez(tmp_path / "other.npz", a=[1])
    for foreign in (tmp_path / "other.npz", Path(__file__)):
        with pytest.raises(ValueError, match="not a fit saved by jaxhmm"):
            jh.load(foreign)
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        jh.load(rewritten(path, lambda _, text: text.replace(b'"version": 1', b'"version": 99')))
    with pytest.raises(ValueError, match="damaged"):
        jh.load(rewritten(path, lambda _, text: text.replace(b'"Poisson"', b'"Counter"')))


def test_a_pickled_array_is_refused(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}], object))
    objects = (tmp_path / "objects.npy").read_bytes()
    with pytest.raises(ValueError, match="damaged"):
        jh.load(
            rewritten(tmp_path / "fit", lambda name, text: objects if name == "0.npy" else text)
        )


def test_a_class_of_ones_own_asks_for_a_template():
    with pytest.raises(ValueError, match=r"Ramp.*template="):
        jh.load(SAVED / "own_module.jaxhmm")


def test_a_dateutil_zone_survives(tmp_path):
    try:
        index = pd.date_range("2020", periods=20, freq="h", tz="dateutil/Europe/Paris")
    except AttributeError:
        pytest.skip("This pandas cannot use the zones of this dateutil.")
    jh.apply(switching_model(), jh.design(pd.Series(switching_series(20), index), lags=1)).save(
        tmp_path / "fit"
    )
    assert jh.load(tmp_path / "fit").data.index.tolist() == index[1:].tolist()
