"""Rows whose regime is known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import jaxhmm as jh
from tests.examples import exact
from tests.oracles import all_paths, marginals

MOVES = [[0.8, 0.2], [0.3, 0.7]]
MODEL = jh.Switching([jh.Gaussian(0.0, 1), jh.Gaussian(1.0, 4)], MOVES, "uniform")


def test_the_likelihood_is_the_sum_over_the_paths_that_agree_with_the_labels():
    table = pd.DataFrame(
        {"y": [0.3, 2, -1, 0.5, 3, 1, np.nan], "s": [np.nan, 0, np.nan, 1, np.nan, np.nan, 0]}
    )
    log_densities = np.nan_to_num(stats.norm([0, 1], [1, 2]).logpdf(table[["y"]]))
    paths, joint = all_paths(log_densities, MOVES, [0.5, 0.5])
    joint = np.where((paths[:, [1, 3, 6]] == [0, 1, 0]).all(1), joint, -np.inf)
    result = jh.apply(MODEL, data := jh.design(table, known_regimes="s"))
    assert [exact(MODEL, data), result.score()] == pytest.approx([logsumexp(joint)] * 2)
    assert_allclose(result.regimes(), marginals(paths, joint, 2), atol=1e-12)
    assert_allclose(result.decode(), paths[joint.argmax()])
    assert jh.stream(MODEL, data).update(table[:3]).update(
        table[3:]
    ).log_likelihood == pytest.approx(logsumexp(joint))
    # A prediction uses the labels before its row. New data need have none.
    assert_allclose(result.predict()["mean"][[2, 4]], [0.2, 0.7])
    assert result.score(table["y"].to_numpy()) == pytest.approx(exact(MODEL, jh.design(table["y"])))


def labelled_table():
    """The regime called "active" has the higher mean, and the lower number."""
    rng = np.random.default_rng(0)
    regimes = np.cumsum(rng.random(250) > 0.9) % 2
    labels = np.array(["active", "rest"], object)[regimes]
    return pd.DataFrame({"y": rng.normal(1.0 - regimes), "s": labels})


@pytest.mark.filterwarnings("ignore:The best start had not converged")
@pytest.mark.parametrize(
    "method",
    [
        "auto",
        *(
            pytest.param(m, marks=pytest.mark.slow)
            for m in ["em", "forward_em", "cg", "adam", "online_em", "recursive"]
        ),
    ],
)
def test_with_every_regime_known_each_method_gives_the_means_and_the_counts(method, tmp_path):
    table = labelled_table()
    data = jh.design(table, known_regimes="s")
    result = jh.fit(
        jh.build_model(data, regimes=2, initial="uniform"), data, method=method, restarts=2
    )
    tolerance = 0.03 if method in ("online_em", "recursive") else 1e-3
    assert_allclose(
        [r.expert.bias[0] for r in result.model.regimes],
        table.groupby("s")["y"].mean(),
        atol=tolerance,
    )
    assert_allclose(
        result.transition,
        pd.crosstab(table["s"].shift(), table["s"], normalize="index"),
        atol=tolerance,
    )
    result.save(tmp_path / "fit")
    assert jh.load(tmp_path / "fit").score() == result.score()


def test_a_few_labels_decide_the_regimes_numbers():
    table = labelled_table()
    table["s"] = table["s"].where(table.index % 10 == 0)
    data = jh.design(table, known_regimes="s")
    result = jh.fit(jh.build_model(data, regimes=2, initial="uniform"), data)
    assert_allclose([r.expert.bias[0] for r in result.model.regimes], [1, 0], atol=0.3)
    assert "25 row(s), from 's': 0 is active, 1 is rest" in jh.apply(result.model, data).summary()


def test_a_label_beyond_the_regimes_is_refused():
    data = jh.design(pd.DataFrame({"y": [0.1, 0.5, 0.2], "s": [1, np.nan, 2]}), known_regimes="s")
    with pytest.raises(ValueError, match=r"Column 's' has 2 at row 2, .* numbered 0 to 1"):
        jh.build_model(data, regimes=2)


def test_select_passes_over_fewer_regimes_than_the_labels_need():
    data = jh.design(labelled_table(), known_regimes="s")
    with pytest.warns(jh.FitWarning, match=r"regimes=\[1\] was not tried.*'s' need at least 2"):
        result = jh.select(data, regimes=[1, 2], initial="uniform", restarts=2)
    assert result.history["regimes"].tolist() == [2]
    with pytest.raises(ValueError, match="ask for more regimes"):
        jh.select(data, regimes=1)


ONE_WAY = jh.Switching([jh.Gaussian(0.0, 1), jh.Gaussian(1.0, 4)], [[0.8, 0.2], [0, 1]], [1, 0])


def patients(last):
    rows = [("a", t, s) for t, s in enumerate([0, 0, 0, 1, 1, 1])] + [
        ("b", t, s) for t, s in enumerate(last)
    ]
    table = pd.DataFrame(rows, columns=["id", "t", "s"]).set_index(["id", "t"])
    return jh.design(table.assign(y=np.sin(range(len(table)))), target="y", known_regimes="s")


@pytest.mark.parametrize(
    ("last", "words"),
    [
        ([0, 1, 0, 0], "Row 2 of sequence 'b' .* transitions rule out its known regime, 0"),
        ([0, 1, np.nan, 0], "Row 3 of sequence 'b' .* transitions rule out"),
        (
            [1, 1, 1, 1],
            "Row 0 of sequence 'b' .* initial probabilities rule out its known regime, 1",
        ),
    ],
)
def test_an_impossible_row_is_named_by_every_call(last, words):
    sound, data = jh.apply(ONE_WAY, patients([0, 0, 1, 1])), patients(last)
    for call in sound.regimes, sound.decode, sound.predict, sound.score:
        with pytest.raises(ValueError, match=words):
            call(data)
    for call in jh.apply, lambda *both: jh.fit(*both, restarts=1):
        with pytest.raises(ValueError, match=words):
            call(ONE_WAY, data)


def test_an_impossible_new_row_is_named():
    table = pd.DataFrame({"y": np.sin(range(6)), "s": [0, 0, 1, 1, 0, 0]})
    early = jh.apply(ONE_WAY, jh.design(table[:3], target="y", known_regimes="s"))
    for call in early.append, jh.stream(early).update:
        with pytest.raises(ValueError, match="Row 4 is impossible"):
            call(table[3:])


def test_a_value_that_needs_a_regime_out_of_reach_is_named():
    model = jh.Switching([jh.Gaussian(0.0, 1), jh.Gamma(1.0, 1.0)], [[0.8, 0.2], [0, 1]], [0, 1])
    with pytest.raises(ValueError, match="Row 2 is impossible"):
        jh.apply(model, jh.design([1.0, 2, -1, 3]))


def test_a_regime_has_no_probability_on_a_row_that_it_cannot_produce():
    model = jh.Switching([jh.Gaussian(0.0, 1), jh.Gamma(1.0, 1.0), jh.LogNormal(0.0, 1.0)])
    assert_allclose(jh.apply(model, jh.design([1.0, -1, 3])).regimes().iloc[1], [1, 0, 0])


def test_a_category_that_fixed_zeros_rule_out_is_named():
    data = jh.design([0, 1, 0, 1, 2, 2, 1, 2, 0, 2, 2])
    fixed = {"p[1->0]": 0, "P(y=2)[0]": 0, "P(y=0)[1]": 0}
    model = jh.build_model(data, regimes=2, family="categorical", initial=[1, 0], fixed=fixed)
    with pytest.raises(ValueError, match="Row 8 is impossible"):
        jh.fit(model, data, restarts=1)


def test_messages_show_numpys_scalars_as_plain_values():
    sound = jh.apply(ONE_WAY, patients([0, 0, 1, 1]))
    for call, words in [
        (lambda: jh.apply(ONE_WAY, patients([0, 5])), "at row 1 of sequence 'b',"),
        (lambda: sound.forecast(np.int64(0)), "not 0"),
        (lambda: sound.regimes(kind=np.str_("best")), "kind 'best'"),
        (lambda: sound.stability(np.float64(0.5)), "not 0.5"),
        (lambda: jh.design(pd.DataFrame({"y": [1.0]}), target=np.array(["z"])), "'z'"),
    ]:
        with pytest.raises(ValueError, match=words) as raised:
            call()
        assert "np." not in str(raised.value)
