"""Columns of text, as indicators and as symbols."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hmmlearn.hmm import CategoricalHMM
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import jaxhmm as jh

rng = np.random.default_rng(0)
SKY = rng.choice(["sun", "cloud", "rain"], 200)
TABLE = pd.DataFrame({"y": rng.normal(size=200) + 2 * (SKY == "sun") - (SKY == "rain"), "sky": SKY})
EMISSIONS, MOVES, START = [[0.1, 0.4, 0.5], [0.6, 0.3, 0.1]], [[0.7, 0.3], [0.4, 0.6]], [0.6, 0.4]


def symbolic(table=TABLE["sky"]):
    return jh.apply(
        jh.Switching(list(map(jh.Categorical, EMISSIONS)), MOVES, START), jh.design(table)
    )


@pytest.mark.parametrize("dtype", [object, "string", "category", "string[pyarrow]"])
def test_text_inputs_are_indicators(dtype):
    table = TABLE.astype({"sky": dtype})
    table.loc[3, "sky"] = None
    data = jh.design(table, inputs={"sky": [0, 1]})
    assert data.regressor_names == ["sky=rain", "sky=sun", "sky=rain.L1", "sky=sun.L1"]
    dummies = pd.get_dummies(TABLE["sky"], drop_first=True, dtype=float)
    dummies.loc[3] = np.nan
    assert_array_equal(data.regressors, np.hstack([dummies[1:], dummies[:-1]]))
    assert data.n_obs == 197


def test_levels_are_kept_for_new_data_and_in_saved_fits(tmp_path):
    data = jh.design(TABLE, inputs="sky")
    jh.fit(jh.build_model(data), data).save(tmp_path / "fit")
    result, peer = jh.load(tmp_path / "fit"), smf.ols("y ~ sky", TABLE).fit()
    assert_allclose(
        result.params["estimate"][["intercept", "sky=rain", "sky=sun"]], peer.params, atol=1e-5
    )
    new = pd.DataFrame({"y": 0.0, "sky": ["sun", "rain", "sun"]})
    for table in (new, jh.design(new, inputs="sky")):
        assert_allclose(result.predict(table)["mean"], peer.predict(new), atol=1e-5)
    assert_allclose(result.forecast(3, inputs=new[["sky"]])["mean"], peer.predict(new), atol=1e-5)
    assert jh.stream(result).update(new[:1]).update(new[1:]).log_likelihood == pytest.approx(
        result.score(new)
    )
    with pytest.raises(ValueError, match=r"'snow' at row 0.*knows only 'cloud', 'rain', 'sun'"):
        result.predict(new.assign(sky="snow"))


def test_a_categorical_gives_the_order_and_so_the_reference():
    table = TABLE.assign(sky=pd.Categorical(SKY, ["sun", "hail", "rain", "cloud"]))
    assert jh.design(table, inputs="sky").regressor_names == ["sky=rain", "sky=cloud"]
    data = jh.design(table, target="sky")
    names = jh.apply(jh.build_model(data, family="categorical"), data).params.index
    assert names.tolist() == ["P(sky=hail)", "P(sky=rain)", "P(sky=cloud)"]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["ice", "ice", "ice", "1.5"], "'ice' at row 0"),
        (["1,5", "2,5"], "'1,5' at row 0"),
        (["0-17", "65+"], "pandas Categorical"),
        (["$3", "$4"], r"'\$3' at row 0"),
        ([f"note {i}" for i in range(100)], "100 different texts"),
    ],
)
def test_spoilt_numbers_do_not_pass_for_categories(cells, message):
    with pytest.raises(ValueError, match=message):
        jh.design(pd.DataFrame({"y": 0.0, "x": cells}), target="y", inputs="x")


def test_a_file_keeps_levels_that_look_like_missing_marks(tmp_path):
    (tmp_path / "t.csv").write_text(
        "y,dose,zone,wind\n1,None,EU,N\n2,Low,NA,NA\n3,High,AS,SSW\n4,Low,EU,N"
    )
    table = jh.read_table(tmp_path / "t.csv", time=False)
    assert (table["dose"][0], table["zone"][1], pd.isna(table["wind"][1])) == ("None", "NA", True)


@pytest.mark.slow
def test_symbols_equal_hmmlearn_on_their_codes(tmp_path):
    peer = CategoricalHMM(2)
    peer.startprob_, peer.transmat_, peer.emissionprob_ = map(np.array, (START, MOVES, EMISSIONS))
    symbolic().save(tmp_path / "fit")
    result = jh.load(tmp_path / "fit")
    assert result.score(["sun", "rain", "sun"]) == pytest.approx(peer.score([[2], [1], [2]]))
    table = result.predict()
    assert list(table) == ["P(=cloud)", "P(=rain)", "P(=sun)"]
    assert_allclose(table, result.regimes(kind="predicted") @ np.array(EMISSIONS))
    assert_frame_equal(result.predict(counts="sun"), table)
    scores = result.evaluate()
    assert scores["log_score"] == pytest.approx(result.log_likelihood / 200)
    assert scores["accuracy"] == np.mean(table.idxmax(axis=1).str[3:-1] == SKY)
    future = result.forecast(1, samples=1000).iloc[0]
    assert np.mean(future.filter(like="sample") == "sun") == pytest.approx(
        future["P(=sun)"], abs=0.06
    )


def test_what_symbols_cannot_do_is_refused_by_name():
    data = jh.design(TABLE["sky"])
    with pytest.raises(ValueError, match=r"holds text.*family='categorical'"):
        jh.build_model(data)
    with pytest.raises(ValueError, match="no order"):
        symbolic().forecast(1, quantiles=0.5)
    with pytest.raises(ValueError, match=r"3 categories.*has 2.*pandas.Categorical"):
        symbolic(["sun", "rain"])
    with pytest.raises(ValueError, match="'sky' holds text"):
        jh.build_model(jh.design(TABLE, target=["y", "sky"]))


def test_the_lags_of_symbols_enter_as_indicators():
    data = jh.design(TABLE["sky"], lags=1)
    used = jh.apply(jh.build_model(data, family="categorical"), data).data
    expected = pd.get_dummies(TABLE["sky"], drop_first=True, prefix="sky", prefix_sep="=")
    assert used.regressor_names == [f"{name}.L1" for name in expected]
    assert (used.regressors == expected[:-1].to_numpy()).all()


def test_a_code_beyond_the_model_says_how_to_get_more():
    data = jh.design([1, 2, 0, 2, 1, 4])
    with pytest.raises(ValueError, match=r"knows the codes 0 to 2.*holds the largest code"):
        jh.apply(jh.build_model(data[:5], family="categorical"), data)
    assert np.isfinite(jh.apply(jh.build_model(data, family="categorical"), data[:5]).score(data))
