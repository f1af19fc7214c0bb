"""Every pair of features is either refused by name, or keeps the same few invariants.

`make test` runs a few cases, `make test-slow` a fifth of them, and `make test-pairs` all.
"""

import io
import os
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxhmm as jh
from jaxhmm import cli
from jaxhmm.models.families.catalogue import has_trait
from jaxhmm.sktime import SwitchingForecaster
from tests import pairs
from tests.pairs import FEATURES, LATER, REFUSED, ROWS, built, fit_options, table_for

pytestmark = pytest.mark.filterwarnings("ignore::jaxhmm.FitWarning")
CASES = pairs.covering_cases()
SLOW = CASES[:: 1 if os.environ.get("EVERY_PAIR") else 5]
SLOW += [pairs.plainest(transition="logit", transform="difference", gaps=True, container="stream")]
SLOW += [
    case
    for effect in pairs.EFFECTS
    for case in pairs.cases_with(effect)[: None if os.environ.get("EVERY_PAIR") else 1]
]
QUICK = [
    pairs.plainest(transform="log", gaps=True, known=True, container="ensemble"),
    pairs.plainest(
        transition="one regime", prior="auto", transform="difference", container="stream"
    ),
]
LEVELS = (0.1, 0.5, 0.9)


def fitted(case, table):
    # The spreads are learnt from two sequences, and applied to one. `method` caps the fit that starts them.
    if case.get("effect") == "random":
        shift = 2 if case["family"] == "poisson" else table["y"].std() / 2
        other = table[::-1].set_axis(table.index).assign(y=lambda own: own["y"] + shift)
        result = jh.fit(
            *built(case, table, other),
            method=jh.estimators.BFGS(max_iterations=20),
            **fit_options(case),
        )
        return jh.apply(result.model, built(case, table)[1])
    return jh.fit(*built(case, table), **fit_options(case))


def inputs_after(table, rows):
    return table[["x", "z"]][rows : rows + 3]


def forecast(result, table, rows=ROWS, **options):
    return result.forecast(3, inputs=inputs_after(table, rows), quantiles=LEVELS, **options)


def of_first_target(table):
    return table["y"] if table.columns.nlevels > 1 else table


def assert_same(found, expected, rtol=1e-9):
    assert_allclose(np.asarray(found, float), np.asarray(expected, float), rtol=rtol, atol=rtol)


# Each container checks what is its own, and returns a `Fit` of the table for the invariants that all share.


def as_panel(case, table, **_):
    other = table_for(case, seed=1)
    result = jh.fit(
        *built(case, table, other),
        method=jh.estimators.BFGS(max_iterations=20),
        **fit_options(case),
    )
    assert result.log_likelihood == pytest.approx(result.score(by_sequence=True).sum())
    both = result.forecast(
        3,
        inputs={"a": inputs_after(table, ROWS), "b": inputs_after(other, ROWS)},
        quantiles=LEVELS,
        samples=2,
    )
    alone = forecast(result, other, data={"b": other[:ROWS]})
    assert_same(both.loc["b"][alone.columns], alone)
    return jh.apply(result.model, built(case, table)[1])


def as_fits(case, table, tmp_path, **_):
    model, data = built(case, table, table_for(case, seed=1))
    fits = jh.fit_each(model, data, **fit_options(case))
    assert_same(fits.scores["log_likelihood"], [fits[name].score() for name in "ab"])
    assert_same(forecast(fits, table).loc["a"], forecast(fits["a"], table))
    assert_same(fits.params.loc["b"]["estimate"], fits["b"].params["estimate"])
    fits.save(tmp_path / "fits")
    assert_same(forecast(jh.load(tmp_path / "fits", template=model), table), forecast(fits, table))
    return fits["a"]


def as_ensemble(case, table, **_):
    result = fitted(case, table)
    alone = jh.combine([result], weights=[1])
    assert_same(forecast(alone, table, samples=2), forecast(result, table, samples=2))
    predicted = alone.predict(quantiles=LEVELS)
    assert_same(predicted, result.predict(quantiles=LEVELS).loc[predicted.index])
    other = jh.apply(*built(case, table))
    mixed, *own = (
        each.predict()[-5:] for each in (jh.combine([result, other], weights=[3, 1]), result, other)
    )
    assert_same(mixed, 0.75 * own[0] + 0.25 * own[1])
    return result


def as_stream(case, table, **_):
    result, rest = fitted(case, table), table[ROWS : ROWS + LATER]
    whole = result.append(rest)
    # With gaps, the later rows skip a date too.
    rest, whole = (
        (rest, whole)
        if not case["gaps"]
        else (fewer := rest.drop(rest.index[3]), result.append(fewer))
    )
    state = jh.stream(result).update(rest[:3]).update(rest[3:])
    assert_same(state.probabilities, whole.regimes(kind="filtered").iloc[-1], 1e-7)
    assert state.log_likelihood == pytest.approx(whole.log_likelihood - result.log_likelihood)
    return result


def as_adapter(case, table, **_):
    result, targets = fitted(case, table), pairs.targets_of(case)
    options = pairs.design_options(case) | pairs.model_options(case, table) | fit_options(case)
    others = table.drop(columns=targets)
    adapter = SwitchingForecaster(**options).fit(table[targets][:ROWS], others[:ROWS])
    assert adapter.result_.log_likelihood == pytest.approx(result.log_likelihood)
    means = forecast(result, table).filter(like="mean")
    assert_same(adapter.predict([1, 2, 3], others[ROWS : ROWS + 3]), means)
    return result


def on_the_command_line(case, table, tmp_path, capsys):
    result = fitted(case, table)
    result.save(tmp_path / "fit")
    table[ROWS : ROWS + LATER].to_csv(tmp_path / "new.csv", index_label="month")
    inputs_after(table, ROWS + LATER).to_csv(tmp_path / "inputs.csv", index_label="month")
    files = [str(tmp_path / name) for name in ("fit", "new.csv", "inputs.csv")]
    flags = [
        "--append",
        files[1],
        "--inputs",
        files[2],
        "--steps",
        "3",
        "--quantiles",
        *map(str, LEVELS),
    ]
    status, (out, err) = cli.main(["forecast", files[0], *flags]), capsys.readouterr()
    if status:
        raise ValueError(err)
    expected = forecast(result.append(table[ROWS : ROWS + LATER]), table, ROWS + LATER)
    assert_same(pd.read_csv(io.StringIO(out)).iloc[-3:, 1:], expected, 1e-5)
    return result


CONTAINERS = {
    "fit": lambda case, table, **_: fitted(case, table),
    "panel": as_panel,
    "fits": as_fits,
    "ensemble": as_ensemble,
    "stream": as_stream,
    "adapter": as_adapter,
    "command line": on_the_command_line,
}


def assert_columns_agree(case, result, table):
    whole = forecast(result, table, regimes=True, experts=True, samples=1000)
    own = of_first_target(whole)
    draws = own.filter(like="sample").to_numpy()
    for level in LEVELS:
        edge, error = own[[f"q{level}"]].to_numpy(), 5 * np.sqrt(level * (1 - level) / 1000)
        assert ((draws < edge).mean(1) < level + error).all()
        assert ((draws <= edge).mean(1) > level - error).all()
    running = of_first_target(forecast(result, table, cumulative=True, paths=1000))
    # On a log scale, heavy tails have no mean, and nor does a variance that grows with an uncertain lag.
    if case["transform"] != "log" or case["family"] not in ("student_t", "heteroscedastic"):
        # With no prior the mean is the estimate's, while the samples average over its uncertainty.
        source = jh.apply(result.model, result.data) if result.prior is None else result
        like = (
            of_first_target(forecast(source, table, samples=1000)).filter(like="sample").to_numpy()
        )
        assert (np.abs(like.mean(1) - own["mean"]) < 5 * like.std(1) / np.sqrt(1000)).all()
        assert (np.abs(running["mean"] - own["mean"].cumsum()) < draws.cumsum(0).std(1) / 4).all()
    middle = running[["q0.5"]].to_numpy()
    assert ((draws.cumsum(0) < middle).mean(1) < 0.62).all()
    assert ((draws.cumsum(0) <= middle).mean(1) > 0.38).all()
    shares = whole.filter(regex=r"regime\d").to_numpy()
    assert_same(shares.sum(1), 1)
    if (
        result.prior is None
    ):  # Under a posterior, the regimes and the experts are those of the estimate.
        assert_same((shares * own.filter(like="expert")).sum(axis=1), own["mean"])


def assert_units_change_nothing(case, table):
    is_free = case["family"] != "poisson" and (case["family"], case["transform"]) != (
        "gamma",
        "log",
    )
    scale = 1000 if is_free else 1
    origin = 5e4 if is_free and case["family"] != "gamma" and case["transform"] != "log" else 0
    moved = table.assign(x=3 + 100 * table["x"], z=table["z"] / 50 + 7)
    moved[pairs.targets_of(case)] = scale * table[pairs.targets_of(case)] + origin
    fits = [fitted(case, each) for each in (table, moved)]
    before, after = (each.predict(quantiles=LEVELS) for each in fits)
    assert_same((after - origin) / scale, before, 1e-4)
    before, after = (each.importance() for each in fits)
    assert (before >= 0).all(axis=None)
    assert_same(after, before, 1e-4)


def assert_later_rows_move_nothing(case, result, table):
    changed = table.copy()
    changed.iloc[ROWS + 2 :, 0] = 2 * table["y"].iloc[ROWS + 2 :]
    if case["known"]:
        changed.iloc[ROWS + 2 :, -1] = 1.0
    for horizon in (1, 2):
        before, after = (
            result.predict(each[ROWS - 6 :], horizon=horizon, quantiles=LEVELS, paths=128).loc[
                : table.index[ROWS + 1 + horizon]
            ]
            for each in (table[: ROWS + 4], changed)
        )
        assert before.iloc[-1].notna().all()
        assert_same(after, before)


def assert_a_missing_cell_costs_only_what_needs_it(case, result, table):
    """Each kind of column loses its cell in the last row, whose regime is not known."""
    table = table[: ROWS + 3]
    last, targets = table.index[-1], pairs.targets_of(case)
    estimate = jh.apply(result.model, result.data)

    def blanked(*names):
        return table.assign(**{name: table[name].drop(last) for name in names})

    def gain(rows):
        """What the last row adds to the likelihood, and to `n_obs`."""
        counts = [estimate.residuals(each).notna().any(axis=1).sum() for each in (rows, rows[:-1])]
        options = pairs.design_options(case) | {"target": targets}
        # A GARCH may spend its first row on the variance to begin from.
        spent = has_trait(result.model.regimes, "skips_first_row")
        assert jh.apply(result.model, jh.design(rows, **options)).n_obs == counts[0] - spent
        return estimate.score(rows) - estimate.score(rows[:-1]), counts[0] - counts[1]

    def density(rows, name):
        """That of one cell of the last row, from the slope of its predicted cdf."""
        value, step = table[name].iloc[-1], 0.5 if case["family"] == "poisson" else 1e-4
        beyond = estimate.predict(rows, exceed=(value - step, value + step)).iloc[-1]
        above, below = (beyond[name] if len(targets) > 1 else beyond).iloc[1:]
        return pytest.approx((np.log((above - below) / (2 * step)), 1), abs=1e-4)

    assert gain(blanked("x")) == pytest.approx((0, 0), abs=1e-6)
    assert gain(blanked(*targets)) == pytest.approx((0, 0), abs=1e-6)
    # Random effects average over draws. With exact entries, a row also says that there was none.
    if case.get("effect") in ("random", "exact"):
        return
    others = targets[:-1]
    for rows in table, blanked(*others):
        predicted = estimate.predict(rows, log_density=True)["log_density"]
        assert predicted.iloc[-1] == pytest.approx(gain(rows)[0], abs=1e-6)
    assert gain(blanked(*others)) == density(table, targets[-1])
    assert gain(blanked(*others, "z")) == density(blanked("z"), targets[-1])
    if pairs.design_options(case)["transition_inputs"]:
        assert_same(estimate.regimes(blanked("z"), kind="predicted").iloc[-1], [0.5, 0.5])
    else:
        assert gain(blanked("z")) == gain(table)


@pytest.mark.parametrize(
    "case",
    [*QUICK, *(pytest.param(case, marks=pytest.mark.slow) for case in SLOW)],
    ids=pairs.name_of,
)
def test_a_case_keeps_the_invariants(case, tmp_path, capsys, monkeypatch):
    table = table_for(case)
    result = CONTAINERS[case["container"]](case, table, tmp_path=tmp_path, capsys=capsys)
    assert result.log_likelihood == pytest.approx(result.score())
    assert_columns_agree(case, result, table)
    result.save(tmp_path / "again")
    again = jh.load(tmp_path / "again", template=built(case, table)[0])
    assert_same(forecast(again, table, samples=2), forecast(result, table, samples=2))
    assert_same(again.importance(), result.importance())
    assert_later_rows_move_nothing(case, result, table)
    assert_a_missing_cell_costs_only_what_needs_it(case, result, table)
    if case["container"] not in ("panel", "fits"):  # Theirs would be one more program to compile.
        assert_units_change_nothing(case, table)


@pytest.mark.parametrize(
    "pair",
    [
        pytest.param(pair, marks=[pytest.mark.slow] * ("container" in dict(pair)))
        for pair in REFUSED
    ],
    ids=lambda pair: pairs.name_of(dict(pair)),
)
def test_a_pair_that_cannot_work_is_refused_by_name(pair, tmp_path, capsys, monkeypatch):
    case = pairs.plainest(**dict(pair))
    with pytest.raises((ValueError, TypeError), match=REFUSED[pair]):
        CONTAINERS[case["container"]](case, table_for(case), tmp_path=tmp_path, capsys=capsys)


def test_every_pair_is_in_some_case_or_refused():
    values = [[(name, value) for value in own] for name, own in FEATURES.items()]
    every = {pair for a, b in combinations(values, 2) for pair in product(a, b)}
    assert set().union(*map(pairs.pairs_of, CASES)) == every - REFUSED.keys()
    for effect in pairs.EFFECTS:
        tried = {feature for case in pairs.cases_with(effect) for feature in case.items()}
        assert all(x in tried or (("effect", effect), x) in REFUSED for own in values for x in own)


@pytest.mark.slow
@pytest.mark.parametrize(
    "features",
    [
        {"family": "two targets", "gaps": True, "transform": "difference"},
        {"family": "poisson", "transition": "logit", "known": True},
        {"memory": "garch", "transition": "own", "expert": "own"},
    ],
    ids=str,
)
def test_an_average_is_the_mixture_of_the_models_that_it_chose(features, tmp_path):
    case = pairs.plainest(**features)
    model, data = built(case, table := table_for(case))
    options = {"hidden": 0, "restarts": 1} | pairs.model_options(case, table)
    result = jh.select(data, average=True, **options)
    each = [member.predict()[-5:] for member in result.members.values()]
    weights = result.scores.loc[list(result.members), "weight_in_mean"]
    assert_same(result.predict()[-5:], np.tensordot(weights, each, 1))
    result.save(tmp_path / "average")
    loaded = jh.load(tmp_path / "average", template=model)
    assert_same(forecast(loaded, table), forecast(result, table))
