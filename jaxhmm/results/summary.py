"""Summaries: some named facts, then tables, then warnings. That of a `Fit` is written here."""

import html
import textwrap
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxhmm.data.design import untransformed
from jaxhmm.data.known import ENTRY
from jaxhmm.data.leaving import few, have_ended
from jaxhmm.data.rows import as_rows
from jaxhmm.data.sequences import sequence_edges, sequence_names
from jaxhmm.fitting.estimation import GIVEN, is_degenerate
from jaxhmm.fitting.stages import SOUND
from jaxhmm.forecasting.individuals import inference_of
from jaxhmm.models.experts.base import Wrapped
from jaxhmm.models.experts.layers import is_linear
from jaxhmm.models.families.base import experts_of
from jaxhmm.models.families.catalogue import equation_of
from jaxhmm.models.parameters.prior import Prior
from jaxhmm.models.parameters.table import table_of
from jaxhmm.models.stability import MAX_LAGS, exact_radius
from jaxhmm.models.transitions.base import varies_in_time
from jaxhmm.models.transitions.rates import is_continuous, silent_regimes
from jaxhmm.results.base import Result
from jaxhmm.results.fitted import FittedModel
from jaxhmm.results.tables import by_regime
from jaxhmm.results.uncertainty.curvature import Information

WIDTH = 88
# A table of parameters with more rows leaves out any kind of them that takes up over `FEW_ROWS`.
MAX_ROWS, FEW_ROWS = 60, 12
# A summary lays out equations of up to so many weights in all, and of so many regimes.
MAX_WEIGHTS, MAX_SIDE_BY_SIDE = 240, 3

MEAN_ADJUSTED = "y[t] - mean[s[t]] = sum over lags l of weight[l] * (y[t-l] - mean[s[t-l]]) + noise"
STAYS = {
    "poisson": "one row and a Poisson number more",
    "negative_binomial": "one row and a negative binomial number more",
    "free": "a free hazard of ending on each row",
}

Facts = dict[str, str]


class Summary(str):
    """Text that shows as itself at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def laid_out(facts: Facts, *tables: str, notes: Iterable[str] = ()) -> Summary:
    """The sections of a summary, with a rule between those that are not empty."""
    listed = "\n".join(_wrap(text, f"{name:<16}") for name, text in facts.items())
    warnings = "\n".join(_wrap(note, "Warning: ") for note in notes)
    return Summary(f"\n{'-' * WIDTH}\n".join(filter(None, [listed, *tables, warnings])))


def summarise(result: FittedModel, information: Information) -> Summary:
    fit = result.as_fitted
    table = fit.params if information == "observed" else fit.estimates(information=information)
    facts = model_facts(fit) | _estimation_facts(fit) | _data_facts(fit) | _score_facts(fit)
    model = fit.model
    radius = exact_radius(model, MAX_LAGS) if model.lags and not model.effects else None
    if radius is not None and radius >= 1:
        facts["Explosive"] = (
            f"The mean-square radius is {radius:.4g}, which is not below 1. So the variance of a "
            "forecast grows without bound. If the series trends, give design() difference=1"
        )
    facts |= appended_facts(result)
    experts = [expert for regime in model.regimes for expert in experts_of(regime)]
    if any(isinstance(each, Wrapped) and each.outputs is not None for each in experts):
        facts["Units"] = (
            "Your expert has no rescale, so its estimates, and its values in fixed=, are for standardised "
            "regressors and targets"
        )
    if information != "observed":
        facts["Errors"] = f"from the {information.replace('_', ' ')} form of the information"
    equations, others = _equations(fit, table)
    return laid_out(facts, _regimes(fit), *equations, _parameters(fit, others), notes=fit.notes)


def model_facts(fit: FittedModel) -> Facts:
    """What is modelled, from what, and by which equation."""
    model, data, columns = fit.model, fit.data, fit.data.labels.columns
    names = map(columns.scale.name_of, data.target_names)
    targets = [
        f"{name} ({', '.join(symbols)})" if symbols else name
        for name, symbols in zip(names, columns.symbols, strict=True)
    ]
    facts = {
        "Target y": ", ".join(targets),
        "Regressors x": ", ".join(data.regressor_names) or "none",
    }
    if dropped := fit.dropped:
        facts["Dropped"] = ", ".join(dropped)
    facts["Equation"] = equation_of(model.regimes[0], data.target_names)
    if model.mean_adjusted:
        facts["Equation"] = f"{MEAN_ADJUSTED} (Hamilton's mean-adjusted form)"
    elif model.has_state:
        facts["Filter"] = "Kalman's" if model.n_regimes == 1 else "Kim's approximation"
        facts["Filter"] += "" if model.is_linear else ", with the dynamics linearised on each row"
    elif model.n_regimes > 1 and model.has_memory:
        facts["Equation"] += ". Every regime follows its own errors on every row"
    elif model.n_regimes > 1:
        facts["Equation"] += ", with the parameters of the regime at t"
        if columns.lags:
            facts["Equation"] += " alone (regression form)"
    if dwell := model.dwell:
        facts["Stays"] = (
            f"{STAYS[dwell.kind]}. That is exact up to {dwell.sub_states} rows (sub_states), and "
            "geometric beyond"
        )
    return facts


def appended_facts(result: Result) -> Facts:
    """How its data have changed since it was fitted, and which of their series have ended."""
    data, training, facts = result.data, result.training, {}
    if data is not training:
        gone = np.zeros(training.first.sum(), bool)
        if data.labels.is_panel:
            gone = ~sequence_names(training).isin(sequence_names(data))
        added = len(data) - np.diff(sequence_edges(training))[~gone].sum()
        end = "" if data.labels.depth else f", up to {data.index[-1]}"
        if added or not gone.any():
            facts["Appended"] = (
                f"{added} row(s){end}, which had no part in the estimation. "
                "The other figures leave them out"
            )
        if names := sequence_names(training)[gone].tolist():
            facts["Dropped"] = f"{len(names):,} series, which the other figures count: {few(names)}"
    if result.single_fit is None and (names := sequence_names(data)[have_ended(data)].tolist()):
        facts["Ended"] = f"{len(names):,} series, which get no forecast: {few(names)}"
    return facts


def prior_in_words(prior: Prior) -> str:
    changed = [f"{name}={v:g}" for name, v in vars(prior).items() if v != getattr(Prior(), name)]
    return f"Prior({', '.join(changed)})" if changed else "auto"


def tally(statuses: pd.Series) -> str:
    """How many of a column of statuses are of each kind, such as "3 converged, 1 capped"."""
    return ", ".join(f"{count} {status}" for status, count in statuses.value_counts().items())


def endings(restarts: pd.DataFrame) -> pd.Series:
    """Each start's status, with those that were dropped early told from the other capped ones."""
    statuses = restarts.loc[:, "status"]
    if "dropped_early" not in restarts:
        return statuses
    return statuses.mask(restarts.loc[:, "dropped_early"], "dropped early")


def shortened(fit: FittedModel, table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """A long table of parameters without what matters least, and the lines that say so."""
    if len(table) <= MAX_ROWS:
        return table, []
    roles, footer, shown = table_of(fit.model, fit.data), [], np.ones(len(table), bool)
    for what, is_such in {
        "transition probabilities": roles.is_share & (roles.regime < 0),
        "weights and biases": roles.is_coefficient,
    }.items():
        hidden = table.index.isin(roles.names[is_such])
        if shown.sum() > MAX_ROWS and hidden.sum() > FEW_ROWS:
            shown &= ~hidden
            footer.append(f"{hidden.sum()} {what} are not shown; see .params.")
    return table.loc[shown], footer


def _estimation_facts(fit: FittedModel) -> Facts:
    """What was optimised, by which method, and how the starts ended."""
    table = fit.restarts
    if not len(table):
        return {"Estimation": "none: the parameters were given"}
    aim = fit.criterion.replace("_", " ")
    if fit.prior:
        aim = "posterior mode (likelihood times prior)"
    if fit.model.effects:
        aim = aim.replace("likelihood", "marginal likelihood")
    decay = f", weight decay {fit.weight_decay:g}" if fit.weight_decay else ""
    ends = endings(table)
    starts = f"{tally(ends)}; the best {'converged' if fit.converged else 'did not converge'}"
    if "degenerate" in set(ends) and not is_degenerate(fit):
        merits = table["criterion"] if fit.criterion == "likelihood" else -table["criterion"]
        sound = merits[table["status"].isin(SOUND)].max()
        if better := np.count_nonzero(merits[ends == "degenerate"] > sound):
            starts += f". {better} of the degenerate ones scored better, and were set aside"
    if fit.model.dwell:
        starts += ". Any earlier rounds, with fewer sub-states, are not counted"
    return {"Estimation": f"{aim} by {fit.method}{decay}", "Starts": starts}


def _data_facts(fit: FittedModel) -> Facts:
    """Which rows were counted, and what became of those that lack something."""
    model, data = fit.model, fit.data
    facts = {"Observations": f"{fit.n_obs} of {len(data)} rows"}
    if (sequences := int(data.first.sum())) > 1:
        facts["Observations"] += f", in {sequences} sequences"
    is_partial = data.are_partial()
    if cells := np.count_nonzero(~np.isnan(data.targets[is_partial])):
        use = "were counted" if model.partial_rows else "were left unused"
        facts["Partial rows"] = (
            f"{is_partial.sum()} row(s) lack some target. Their other {cells} cell(s) {use}"
        )
    is_driven = model.n_regimes > 1 and varies_in_time(model.chain)
    if is_driven and (unknown := (data.lacks_move() & ~data.first).sum()):
        facts["Missing inputs"] = (
            f"{unknown} move(s) lack a transition input, and say nothing of the transitions"
        )
    if skipped := data.seen.sum() - data.n_obs:
        facts["First rows"] = (
            "The first value of each sequence only starts the variance, so the likelihood leaves out "
            f"{skipped} row(s). To count them, give garch_start='sample'"
        )
    return facts | _regime_facts(fit)


def _regime_facts(fit: FittedModel) -> Facts:
    """What the rows were taken to say of their regimes, and of when those were entered."""
    known, columns, facts = fit.data.known_regimes, fit.data.labels.columns, {}
    if known is not None and columns.known_regimes is not None:
        facts["Known regimes"] = f"{(known >= 0).sum()} row(s), from {columns.known_regimes!r}"
        if labels := columns.regime_names:
            numbered = (f"{k} is {label}" for k, label in enumerate(labels))
            facts["Known regimes"] += f": {', '.join(numbered)}"
    if known is not None and columns.censored:
        sets = (f"{label} is one of {list(own)}" for label, own in columns.censored.items())
        facts["Censored"] = f"{(known < 0).sum()} row(s): {', '.join(sets)}"
    if not is_continuous(chain := fit.model.chain):
        return facts
    exact = chain.exact.regimes if chain.exact else ()
    if exact:
        entries = np.count_nonzero(as_rows(fit.data).entries == ENTRY)
        facts["Exact times"] = (
            f"Regime(s) {list(exact)} are entered at the time of the row that says so, as {entries} do"
        )
    if silent := list(silent_regimes(chain)):
        facts["No values"] = (
            f"Regime(s) {silent} have none, so predictions are given another regime"
        )
    if others := [k for k in chain.absorbing if k not in exact]:
        facts["Absorbing"] = (
            f"Regime(s) {others} are taken to be entered at some unknown time between two rows. If the "
            "row's time is that of the entry, as a date of death is, name them in exact="
        )
    return facts


def _score_facts(fit: FittedModel) -> Facts:
    """The likelihood, the prior and the information criteria."""
    data, per_row = fit.data, fit.log_likelihood / max(fit.n_obs, 1)
    facts = {"Log-likelihood": f"{fit.log_likelihood:.4f} ({per_row:.4f} per observation)"}
    if (scale := data.labels.columns.scale).transform is not None:
        facts["Log-likelihood"] += ", of the data as given, with the transform's Jacobian"
        if zeros := scale.is_singular(untransformed(data).targets[data.observed]).sum():
            facts["Log-likelihood"] += f" but for {zeros} zero(s), where it has none"
    if fit.prior:
        prior = prior_in_words(fit.prior)
        facts["Log-prior"] = f"{fit.log_prior:.4f}, up to a constant. The prior is {prior}"
    facts["Criteria"] = f"AIC {fit.aic:.2f}, BIC {fit.bic:.2f}, with {fit.n_params} free parameters"
    if len(fit.edf):
        facts["Criteria"] += " and the splines"
        each = ", ".join(f"{name} {edf:.2f}" for name, edf in fit.edf.items())
        facts["Splines"] = f"effective degrees of freedom, by which the criteria count them: {each}"
    return facts


def _regimes(fit: FittedModel) -> str:
    table = pd.DataFrame({"expert f": [regime.expert.in_words() for regime in fit.model.regimes]})
    if fit.model.n_regimes > 1:
        smoothed = inference_of(fit.model, fit.data).smoothed().probabilities
        table["share"] = smoothed[fit.data.observed].sum(0) / max(fit.n_obs, 1)
        table["duration"] = fit.expected_durations
        table[[f"to {k}" for k in range(len(table))]] = fit.transition
    text = table.rename_axis(columns="regime").to_string(
        float_format="{:.4f}".format, formatters={"duration": "{:.3g}".format}
    )
    if fit.model.dwell:
        text += "\nThe transitions say where a stay leads, once it ends."
    if is_continuous(fit.model.chain):
        text += "\nDurations are in units of time, with any covariates at their means."
        text += "\nThe transitions are means over the gaps between rows."
    elif varies_in_time(fit.model.chain) and fit.data.transition_inputs.size:
        text += "\nCovariates drive the transitions; these are their means over the sample."
    return text


def _equations(fit: FittedModel, table: pd.DataFrame) -> tuple[list[str], pd.DataFrame]:
    """For several linear equations: each with its regimes side by side, and the rest of `table`."""
    roles, regimes = table_of(fit.model, fit.data), fit.model.regimes
    is_weight = (roles.of_expert & roles.is_coefficient)[roles.free]
    is_system = fit.data.targets.shape[1] > 1 and fit.data.regressors.size
    is_small = len(regimes) <= MAX_SIDE_BY_SIDE and is_weight.sum() <= MAX_WEIGHTS
    if not (is_system and is_small and all(is_linear(each.expert) for each in regimes)):
        return [], table
    blocks, found = [], by_regime(fit, table)
    for target, rows in found.groupby(level=0, sort=False):
        if target:
            rows = rows.droplevel(0).rename_axis(None)
            body = rows.to_string(float_format="{:.4g}".format, na_rep="-", col_space=9)
            blocks.append(f"Equation of {target}\n" + "\n".join(map(str.rstrip, body.splitlines())))
    shown = {f"{term}->{target}" for target, term in found.index if target}
    is_shown = np.array([each.name in shown for each in roles.entries])[roles.free]
    # One with no standard error stays in the table too, whose footer says why.
    return blocks, table.loc[~is_shown | (table["note"] != "") & (fit.method != GIVEN)]


def _parameters(fit: FittedModel, table: pd.DataFrame) -> str:
    table, footer = shortened(fit, table)
    for note, rows in table[table["note"] != ""].groupby("note"):
        names = "any parameter" if len(rows) == len(table) > 1 else ", ".join(map(str, rows.index))
        footer.append(_wrap(f"No standard error for {names}: {note}."))
    if table.empty:
        return "\n".join(footer)
    formats: dict = dict.fromkeys(["estimate", "std_error", "lower", "upper"], "{:.5g}".format)
    formats |= {"z": "{:.2f}".format, "p_value": "{:.3f}".format}
    header = ["estimate", "std_error", "z", "p_value", "[0.025", "0.975]"]
    table = table.drop(columns="note").rename_axis(None)
    return "\n".join([table.to_string(formatters=formats, na_rep="-", header=header), *footer])


def _wrap(text: str, label: str = "") -> str:
    indent = " " * len(label)
    return textwrap.fill(
        text, WIDTH, initial_indent=label, subsequent_indent=indent, break_on_hyphens=False
    )
