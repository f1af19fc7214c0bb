"""A fit as text."""

import html
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data.design import labels
from jaxhmm.forecasting.filtering import run_smoother
from jaxhmm.models.experts.linear import Linear, is_constant
from jaxhmm.models.experts.mlp import MLP
from jaxhmm.models.families.base import Family
from jaxhmm.models.families.hooks import offers
from jaxhmm.models.transitions.logit import Logit
from jaxhmm.parameters.free import FreeParameters
from jaxhmm.parameters.names import describe
from jaxhmm.results.record import Record, is_degenerate

WIDTH = 88
MAX_ROWS = 60

MEAN_ADJUSTED = "y[t] - mean[s[t]] = sum over lags l of weight[l] * (y[t-l] - mean[s[t-l]]) + noise"


class Summary(str):
    """Text that shows as itself at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def summarise(fit: Record) -> Summary:
    sections = [_facts(fit), _regimes(fit), _parameters(fit), _notes(fit)]
    rule = "\n" + "-" * WIDTH + "\n"
    return Summary(rule.join(section for section in sections if section))


def _facts(fit: Record) -> str:
    model, data = fit.model, fit.data
    first = model.regimes[0]
    equation = (
        first.equation if offers(first, "equation") else f"y[t] ~ {type(first).__name__}(f(x[t]))"
    )
    if model.mean_adjusted:
        equation = f"{MEAN_ADJUSTED} (Hamilton's mean-adjusted form)"
    elif model.n_regimes > 1:
        equation += ", by the regime at t alone (regression form)"
    decay = f", weight decay {fit.weight_decay:g}" if fit.weight_decay else ""
    estimation = {"Estimation": "none: the parameters were given"}
    if len(fit.restarts):
        method = f"{fit.criterion.replace('_', ' ')} by {fit.method}{decay}"
        estimation = {"Estimation": method, "Starts": _starts(fit)}
    sequences, per_row = int(data.first.sum()), fit.log_likelihood / max(fit.n_obs, 1)
    symbols = labels(data).columns.symbols
    lines = {
        "Target y": ", ".join(data.target_names) + f" ({', '.join(symbols)})" * bool(symbols),
        "Regressors x": ", ".join(data.regressor_names) or "none",
        **({"Dropped": ", ".join(fit.dropped)} if fit.dropped else {}),
        "Equation": equation,
        **estimation,
        "Observations": f"{fit.n_obs} of {len(data)} rows"
        + f", in {sequences} sequences" * (sequences > 1),
        "Log-likelihood": f"{fit.log_likelihood:.4f} ({per_row:.4f} per observation)",
        "Criteria": f"AIC {fit.aic:.2f}, BIC {fit.bic:.2f}, with {fit.n_params} free parameters",
    }
    return "\n".join(_wrap(text, f"{name:<16}") for name, text in lines.items())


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
    table = pd.DataFrame({"expert f": [_expert(regime) for regime in fit.model.regimes]})
    if fit.model.n_regimes > 1:
        table["share"] = run_smoother(fit.model, fit.data).probabilities[fit.data.observed].sum(
            0
        ) / max(fit.n_obs, 1)
        table["duration"] = fit.expected_durations
        table[[f"to {k}" for k in range(len(table))]] = fit.transition
    text = table.rename_axis(columns="regime").to_string(
        float_format="{:.4f}".format, formatters={"duration": "{:.3g}".format}
    )
    if isinstance(fit.model.chain, Logit):
        text += "\nCovariates drive the transitions; these are their means over the sample."
    return text


def _expert(regime: Family) -> str:
    expert: Any = regime.expert
    if isinstance(expert, MLP):
        sizes = [expert.layers[0].weight.shape[1], *(len(layer.bias) for layer in expert.layers)]
        return f"{expert.activation} MLP {'-'.join(map(str, sizes))}"
    if isinstance(expert, Linear):
        return "constant" if is_constant(expert) else "linear"
    return type(expert.module).__name__


def _parameters(fit: Record) -> str:
    table: Any = fit.params
    footer = []
    if len(table) > MAX_ROWS:
        is_coefficient = np.array([p.is_coefficient for p in describe(fit.model, fit.data)])
        shown = ~is_coefficient[FreeParameters.of(fit.model, fit.data).free]
        table = table[shown]
        footer.append(f"{(~shown).sum()} weights and biases are not shown; see .params.")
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


def _notes(fit: Record) -> str:
    return "\n".join(_wrap(note, "Warning: ") for note in fit.notes)


def _wrap(text: str, label: str = "") -> str:
    return textwrap.fill(
        text,
        WIDTH,
        initial_indent=label,
        subsequent_indent=" " * len(label),
        break_on_hyphens=False,
    )
