"""`load`: from a saved file to the result that it holds."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from jaxhmm.automatic import saving
from jaxhmm.automatic.result import DirectFit
from jaxhmm.data.design import Design
from jaxhmm.fitting.options import Options, decode_options
from jaxhmm.forecasting.individuals import inference_of
from jaxhmm.models.switching import Switching
from jaxhmm.results.combination import Combination
from jaxhmm.results.fit import Fit
from jaxhmm.results.fits import FAILED, Fits
from jaxhmm.results.posterior import Posterior, fit_behind
from jaxhmm.results.predicting import predictor_of
from jaxhmm.results.record import with_appended
from jaxhmm.results.storage.fits import read_result, reading
from jaxhmm.results.storage.models import TemplateError
from jaxhmm.results.uncertainty.draws import Draws

# The error allowed in the log-density of each row, which a module may work out in float32.
ROUNDING = 1e-6


def load(
    path: str | os.PathLike, *, template: Switching | Mapping[str, Switching] | None = None
) -> Any:
    """Open the `Fit`, `Ensemble`, `Fits` or `DirectFit` that `save` wrote to `path`. Nothing in it is run.

    A fit that uses a module or a family of your own needs a `template`: a model built the same
    way, with any values. One that does not reproduce the saved log-likelihood is refused. For a
    combination, give one for all its members, or `{name: model}`.

    Examples:
        >>> quakes = jh.design(jh.datasets.load("earthquakes"))
        >>> model = jh.Switching([jh.Poisson(15), jh.Poisson(26)], [[0.9, 0.1], [0.1, 0.9]])
        >>> jh.apply(model, quakes).save("quakes.jaxhmm")
        >>> jh.load("quakes.jaxhmm").n_obs
        107
    """
    result = _result(read_result(path, template), path)
    if template is not None:
        _require_saved_likelihood(result)
    return result


def _require_saved_likelihood(result: Any, where: str = "") -> None:
    """A file holds only the arrays of a user's class, so this is what tells that the rest is the same."""
    if isinstance(result, Fits | Combination):
        for name, part in (result if isinstance(result, Fits) else result.members).items():
            _require_saved_likelihood(part, f" of {name!r}")
    elif isinstance(result, Fit | Posterior):
        fit = fit_behind(result).as_fitted
        found = inference_of(fit.model, fit.data).log_likelihood()
        if not np.isclose(found, fit.log_likelihood, rtol=ROUNDING, atol=ROUNDING * fit.n_obs):
            raise TemplateError(
                f"The saved log-likelihood{where} is {fit.log_likelihood:.8g}, but with this template it "
                f"is {found:.8g}. So a class of your own differs from the one that was fitted, in its code "
                "or in a setting. Build the template as you did for fitting, or fit it again."
            )


def _result(fields: dict[str, Any], path: Any = None) -> Any:
    if "direct" in fields:
        with reading(path):
            result = DirectFit(saving.decode(fields["direct"]), fields["data"], fields["appended"])
            predictor_of(result)  # So that damaged parts are told of now.
            return result
    if "each" in fields:
        scores = fields["scores"]
        makers = [partial(_of_series, decode) for decode in fields["each"]]
        names = scores.index[scores["status"] != FAILED].tolist()
        makers = dict(zip(names, makers, strict=True))
        result = Fits(fields["data"], scores, makers, fields["appended"])
        result[names[0]]  # So that a template that is lacking is told of now.
        return result
    if "members" in fields:
        members = {name: _result(own, path) for name, own in fields.pop("members").items()}
        return Combination(members, **fields)
    others, posterior = fields.pop("runners_up"), fields.pop("posterior")
    appended, options = fields.pop("appended"), _decoded(fields.pop("options"))
    result = Fit(**fields, runners_up=others, options=options)
    result = result if appended is None else with_appended(result, appended)
    if posterior is None:
        return result
    method, checks, table = map(posterior.pop, ("method", "checks", "table"))
    return Posterior(result, method, checks, Draws(**posterior), table)


def _decoded(options: dict[str, Any] | None) -> Options | None:
    try:
        return None if options is None else decode_options(options)
    except (LookupError, TypeError, ValueError):
        # Such as a later version's estimator. Only a refit needs it, and that will say so.
        return Options(None, None)


def _of_series(decode: Callable[[Design], dict[str, Any]], data: Design) -> Fit:
    return _result(decode(data))
