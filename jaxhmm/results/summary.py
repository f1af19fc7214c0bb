"""A fit as text."""

import html
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data.design import are_partial, lacks_move, untransformed
from jaxhmm.fitting.estimation import GIVEN, is_degenerate
from jaxhmm.forecasting.individuals import inference_of
from jaxhmm.models.experts.base import Wrapped
from jaxhmm.models.experts.linear import is_linear
from jaxhmm.models.experts.mlp import in_words
from jaxhmm.models.families.base import experts_of
from jaxhmm.models.families.traits import equation_of
from jaxhmm.models.parameters.prior import Prior
from jaxhmm.models.parameters.table import table_of
from jaxhmm.models.stability import MAX_LAGS, exact_radius
from jaxhmm.models.transitions.base import varies_in_time
from jaxhmm.models.transitions.dwell import Dwell
from jaxhmm.models.transitions.rates import is_continuous
from jaxhmm.results.record import Record
from jaxhmm.results.reporting import by_regime
from jaxhmm.results.uncertainty.curvature import Information
from jaxhmm.results.uncertainty.draws import Draws

WIDTH = 88
MAX_ROWS = 60
# A summary lays out equations of up to so many weights in all.
MAX_WEIGHTS = 240

NOT_FITTED = "which had no part in the estimation. The other figures leave them out"
MEAN_ADJUSTED = "y[t] - mean[s[t]] = sum over lags l of weight[l] * (y[t-l] - mean[s[t-l]]) + noise"


class Summary(str):
    """Text that shows as itself at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def summarise(fit: Record, information: Information) -> Summary:
    fit, appended = fit.as_fitted, appended_facts(fit)
    table = fit.params if information == "observed" else fit.estimates(information=information)
    facts = _model_facts(fit) | _estimation_facts(fit) | _stability_facts(fit) | appended
    if any(
        isinstance(e, Wrapped) and e.outputs is not None
        for r in fit.model.regimes
        for e in experts_of(r)
    ):
        facts["Units"] = (
            "Your expert has no rescale, so its estimates, and its values in fixed=, are for standardised "
            "regressors and targets"
        )
    if information != "observed":
        facts["Errors"] = f"from the {information.replace('_', ' ')} form of the information"
    equations, others = _equations(fit, table)
    return _joined(
        _listed(facts), _regimes(fit), *equations, _parameters(fit, others), _notes(fit.notes)
    )


def summarise_posterior(
    fit: Record, method: str, draws: Draws, table: pd.DataFrame, count: int
) -> Summary:
    """`table` rests on `count` draws, and predictions on `draws`."""
    origins = len(np.unique(draws.origins))
    how = f"NUTS, in {origins} chain(s), with {draws.divergences} divergence(s)"
    if method == "laplace":
        how = "Laplace's approximation, around the best start"
    facts = _model_facts(fit) | {
        "Prior": _prior(fit.prior) if fit.prior else "weight decay" if fit.weight_decay else "flat",
        "Posterior": f"{count:,} draws by {how}",
        **appended_facts(fit),
    }
    if method == "laplace":
        facts["Predictions"] = f"average over {len(draws.values):,} draws around {origins} start(s)"
    table, footer = _shortened(fit, table.rename(columns={"lower": "[0.025", "upper": "0.975]"}))
    formats: Any = {"r_hat": "{:.3f}".format, "ess": "{:.0f}".format, "ess_tail": "{:.0f}".format}
    body = table.rename_axis(None).to_string(float_format="{:.5g}".format, formatters=formats)
    return _joined(_listed(facts), "\n".join([body, *footer]), _notes(draws.notes))


def summarise_facts(facts: dict[str, str]) -> Summary:
    return _joined(_listed(facts))


def summarise_combination(
    facts: dict[str, str], scores: pd.DataFrame, notes: tuple[str, ...]
) -> Summary:
    table = scores.rename_axis(None)
    if "rmse" in table:
        table = table.assign(**{"rmse / naive": table["rmse"] / table["rmse"].iloc[-1]})
    formats: Any = {
        "weight": "{:.0%}".format,
        "log_score": "{:.3f}".format,
        "rmse / naive": "{:.2f}".format,
    }
    body = table.to_string(formatters=formats, float_format="{:.4g}".format, na_rep="-")
    body += (
        "\nrelative_crps is the CRPS over that of the pretrained network, or of a typical member."
        * ("relative_crps" in table)
    )
    body += "\nA higher log score is better, and so is a lower RMSE." * ("rmse" in table)
    return _joined(_listed(facts), body, _notes(notes))


def summarise_fits(
    example: Record, scores: pd.DataFrame, notes: tuple[str, ...], appended: int = 0
) -> Summary:
    counts = ", ".join(f"{n} {status}" for status, n in scores["status"].value_counts().items())
    facts = _model_facts(example) | {
        "Regimes": str(example.model.n_regimes),
        **({"Prior": _prior(example.prior)} if example.prior else {}),
        "Series": f"{len(scores)}, each with its own parameters: {counts}",
        **({"Appended": f"{appended} row(s), {NOT_FITTED}"} if appended else {}),
    }
    body = scores.drop(columns="note").to_string(
        max_rows=20, float_format="{:.2f}".format, na_rep="-"
    )
    return _joined(_listed(facts), body.replace("<NA>", "   -"), _notes(notes))


def appended_facts(fit: Record) -> dict[str, str]:
    if fit.as_fitted is fit:
        return {}
    count = len(fit.data) - len(fit.as_fitted.data)
    end = "" if fit.data.labels.depth else f", up to {fit.data.index[-1]}"
    return {"Appended": f"{count} row(s){end}, {NOT_FITTED}"}


def _joined(*sections: str) -> Summary:
    return Summary(("\n" + "-" * WIDTH + "\n").join(filter(None, sections)))


def _listed(facts: dict[str, str]) -> str:
    return "\n".join(_wrap(text, f"{name:<16}") for name, text in facts.items())


def _model_facts(fit: Record) -> dict[str, str]:
    model, data = fit.model, fit.data
    equation = equation_of(model.regimes[0], data.target_names)
    if model.mean_adjusted:
        equation = f"{MEAN_ADJUSTED} (Hamilton's mean-adjusted form)"
    elif model.n_regimes > 1 and model.has_memory:
        equation += ". Every regime follows its own errors on every row"
    elif model.n_regimes > 1:
        equation += ", with the parameters of the regime at t"
        equation += " alone (regression form)" * bool(data.labels.columns.lags)
    columns = data.labels.columns
    targets = [
        columns.scale.name_of(name) + f" ({', '.join(symbols)})" * bool(symbols)
        for name, symbols in zip(data.target_names, columns.symbols, strict=True)
    ]
    return {
        "Target y": ", ".join(targets),
        "Regressors x": ", ".join(data.regressor_names) or "none",
        **({"Dropped": ", ".join(fit.dropped)} if fit.dropped else {}),
        "Equation": equation,
        **({"Stays": _stays(model.dwell)} if model.dwell else {}),
    }


def _stays(dwell: Dwell) -> str:
    words = {
        "poisson": "one row and a Poisson number more",
        "negative_binomial": "one row and a negative binomial number more",
        "free": "a free hazard of ending on each row",
    }[dwell.kind]
    return (
        f"{words}. That is exact up to {dwell.sub_states} rows (sub_states), and geometric beyond"
    )


def _unknown_moves(fit: Record) -> int:
    if fit.model.n_regimes == 1 or not varies_in_time(fit.model.chain):
        return 0
    return int((lacks_move(fit.data) & ~fit.data.first).sum())


def _data_facts(fit: Record) -> dict[str, str]:
    data, facts = fit.data, {}
    values = ~np.isnan(data.targets)
    is_partial = are_partial(data)
    if cells := values[is_partial].sum():
        use = "were counted" if fit.model.partial_rows else "were left unused"
        facts["Partial rows"] = (
            f"{is_partial.sum()} row(s) lack some target. Their other {cells} cell(s) {use}"
        )
    if unknown := _unknown_moves(fit):
        facts["Missing inputs"] = (
            f"{unknown} move(s) lack a transition input, and say nothing of the transitions"
        )
    if skipped := data.seen.sum() - data.n_obs:
        facts["First rows"] = (
            "The first value of each sequence only starts the variance, so the likelihood leaves out "
            f"{skipped} row(s). To count them, give garch_start='sample'"
        )
    if (known := data.known_regimes) is not None:
        columns = data.labels.columns
        numbered = [
            f"{k} is {label}"
            for k, label in enumerate(columns.levels.get(columns.known_regimes, ()))
        ]
        facts["Known regimes"] = f"{(known >= 0).sum()} row(s), from {columns.known_regimes!r}"
        facts["Known regimes"] += f": {', '.join(numbered)}" * bool(numbered)
    return facts


def _estimation_facts(fit: Record) -> dict[str, str]:
    data, facts = fit.data, {"Estimation": "none: the parameters were given"}
    if len(fit.restarts):
        maximised = "posterior mode (likelihood times prior)" if fit.prior else fit.criterion
        maximised = (
            maximised.replace("likelihood", "marginal likelihood")
            if fit.model.effects
            else maximised
        )
        decay = f", weight decay {fit.weight_decay:g}" if fit.weight_decay else ""
        facts["Estimation"] = f"{maximised.replace('_', ' ')} by {fit.method}{decay}"
        facts["Starts"] = _starts(fit)
        facts["Starts"] += ". Any earlier rounds, with fewer sub-states, are not counted" * bool(
            fit.model.dwell
        )
    sequences, per_row = int(data.first.sum()), fit.log_likelihood / max(fit.n_obs, 1)
    facts["Observations"] = f"{fit.n_obs} of {len(data)} rows"
    facts["Observations"] += f", in {sequences} sequences" * (sequences > 1)
    facts |= _data_facts(fit)
    facts["Log-likelihood"] = f"{fit.log_likelihood:.4f} ({per_row:.4f} per observation)"
    if (scale := data.labels.columns.scale).transform is not None:
        facts["Log-likelihood"] += ", of the data as given, with the transform's Jacobian"
        if zeros := scale.is_singular(untransformed(data).targets[data.observed]).sum():
            facts["Log-likelihood"] += f" but for {zeros} zero(s), where it has none"
    if fit.prior:
        facts["Log-prior"] = (
            f"{fit.log_prior:.4f}, up to a constant. The prior is {_prior(fit.prior)}"
        )
    facts["Criteria"] = f"AIC {fit.aic:.2f}, BIC {fit.bic:.2f}, with {fit.n_params} free parameters"
    if len(fit.edf):
        facts["Criteria"] += " and the splines"
        each = ", ".join(f"{name} {edf:.2f}" for name, edf in fit.edf.items())
        facts["Splines"] = f"effective degrees of freedom, by which the criteria count them: {each}"
    return facts


def _stability_facts(fit: Record) -> dict[str, str]:
    if (
        not fit.model.lags
        or fit.model.effects
        or (radius := exact_radius(fit.model, MAX_LAGS)) is None
        or radius < 1
    ):
        return {}
    return {
        "Explosive": f"The mean-square radius is {radius:.4g}, which is not below 1. So the variance of a "
        "forecast grows without bound. If the series trends, give design() difference=1"
    }


def _prior(prior: Prior) -> str:
    changed = [f"{name}={v:g}" for name, v in vars(prior).items() if v != getattr(Prior(), name)]
    return f"Prior({', '.join(changed)})" if changed else "auto"


def endings(restarts: Any) -> Any:
    """Each start's status, with those that were dropped early told from the other capped ones."""
    status = restarts["status"]
    return (
        status.mask(restarts["dropped_early"], "dropped early")
        if "dropped_early" in restarts
        else status
    )


def _starts(fit: Record) -> str:
    table: Any = fit.restarts
    ends = endings(table)
    counts = ", ".join(f"{n} {status}" for status, n in ends.value_counts().items())
    text = f"{counts}; the best {'converged' if fit.converged else 'did not converge'}"
    if "degenerate" in set(ends) and not is_degenerate(fit):
        merits = table["criterion"] * (1 if fit.criterion == "likelihood" else -1)
        sound = merits[table["status"].isin(["converged", "capped"])].max()
        if better := (merits[ends == "degenerate"] > sound).sum():
            text += f". {better} of the degenerate ones scored better, and were set aside"
    return text


def _regimes(fit: Record) -> str:
    table = pd.DataFrame({"expert f": [in_words(regime.expert) for regime in fit.model.regimes]})
    if fit.model.n_regimes > 1:
        table["share"] = inference_of(fit.model, fit.data).smoothed().probabilities[
            fit.data.observed
        ].sum(0) / max(fit.n_obs, 1)
        table["duration"] = fit.expected_durations
        table[[f"to {k}" for k in range(len(table))]] = fit.transition
    text = table.rename_axis(columns="regime").to_string(
        float_format="{:.4f}".format, formatters={"duration": "{:.3g}".format}
    )
    if fit.model.dwell:
        text += "\nThe transitions say where a stay leads, once it ends."
    if is_continuous(fit.model.chain):
        text += "\nDurations are in units of time. The transitions are means over the gaps between rows."
    elif varies_in_time(fit.model.chain) and fit.data.transition_inputs.size:
        text += "\nCovariates drive the transitions; these are their means over the sample."
    return text


def _equations(fit: Record, table: Any) -> tuple[list[str], Any]:
    """For several linear equations: each with its regimes side by side, and the rest of `table`."""
    roles, regimes = table_of(fit.model, fit.data), fit.model.regimes
    is_weight = (roles.of_expert & roles.is_coefficient)[roles.free]
    is_laid_out = fit.data.targets.shape[1] > 1 and fit.data.regressors.size and len(regimes) <= 3
    if not (
        is_laid_out and all(is_linear(r.expert) for r in regimes) and is_weight.sum() <= MAX_WEIGHTS
    ):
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
    return blocks, table[~is_shown | (table["note"] != "") & (fit.method != GIVEN)]


def _shortened(fit: Record, table: Any) -> tuple[Any, list[str]]:
    """A long table of parameters without what matters least, and the lines that say so."""
    if len(table) <= MAX_ROWS:
        return table, []
    roles, footer, shown = table_of(fit.model, fit.data), [], np.ones(len(table), bool)
    for what, is_such in {
        "transition probabilities": roles.is_share & (roles.regime < 0),
        "weights and biases": roles.is_coefficient,
    }.items():
        hidden = table.index.isin(roles.names[is_such])
        if shown.sum() > MAX_ROWS and hidden.sum() > 12:
            shown &= ~hidden
            footer.append(f"{hidden.sum()} {what} are not shown; see .params.")
    return table[shown], footer


def _parameters(fit: Record, table: Any) -> str:
    table, footer = _shortened(fit, table)
    for note, rows in table[table["note"] != ""].groupby("note"):
        names = "any parameter" if len(rows) == len(table) > 1 else ", ".join(map(str, rows.index))
        footer.append(_wrap(f"No standard error for {names}: {note}."))
    if table.empty:
        return "\n".join(footer)
    formats = dict.fromkeys(["estimate", "std_error", "lower", "upper"], "{:.5g}".format)
    formats |= {"z": "{:.2f}".format, "p_value": "{:.3f}".format}
    body = (
        table.drop(columns="note")
        .rename_axis(None)
        .to_string(
            formatters=formats,
            na_rep="-",
            header=["estimate", "std_error", "z", "p_value", "[0.025", "0.975]"],
        )
    )
    return "\n".join([body, *footer])


def _notes(notes: tuple[str, ...]) -> str:
    return "\n".join(_wrap(note, "Warning: ") for note in notes)


def _wrap(text: str, label: str = "") -> str:
    return textwrap.fill(
        text,
        WIDTH,
        initial_indent=label,
        subsequent_indent=" " * len(label),
        break_on_hyphens=False,
    )
