"""`load`: from a saved file to the result that it holds."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from jaxhmm.automatic.direct import LEARNT, DirectFit
from jaxhmm.data.design import Design
from jaxhmm.forecasting.batching import Steps, at_once
from jaxhmm.forecasting.individuals import inference_of
from jaxhmm.models.compatibility import require_compatible
from jaxhmm.models.switching import Switching
from jaxhmm.models.values import count
from jaxhmm.results.base import Result
from jaxhmm.results.each import FAILED, Fits
from jaxhmm.results.ensembles import Combination, Posterior
from jaxhmm.results.fit import Fit
from jaxhmm.results.fitted import with_data
from jaxhmm.results.storage import archive
from jaxhmm.results.storage.archive import Document
from jaxhmm.results.storage.codec import TemplateError, decode_estimation
from jaxhmm.results.storage.migrations import migrated
from jaxhmm.results.storage.tables import decode_data, decode_frame
from jaxhmm.results.uncertainty.laplace import Draws
from jaxhmm.support.messages import require_count

# The error allowed in the log-density of each row, which a module may work out in float32.
ROUNDING = 1e-6
# A model built as the saved one was; or for a combination, one for each member by name.
Template = Switching | Mapping[str, Switching] | None


def load(path: str | os.PathLike, *, template: Template = None) -> Any:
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
    document = archive.read(path)
    with _reading(path):
        result = _result(migrated(document, document["version"]), template, path)
    if isinstance(result, Fits):
        next(iter(result.values()))  # So that a template that is lacking is told of now.
    if template is not None:
        _require_saved_likelihood(result)
    return result


@contextmanager
def _reading(path: str | os.PathLike) -> Iterator[None]:
    """Report as damage any error that a document's contents cause."""
    try:
        yield
    except TemplateError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(
            f"{path} is damaged: its contents are not those of a fit ({error!r})."
        ) from None


def _result(document: Document, template: Template, path: str | os.PathLike) -> Result:
    if "members" in document:
        return _combination(document, template, path)
    if "each" in document:
        return _fits(document, template, path)
    training, data = decode_data(document)
    if "direct" in document:
        appended = None if data is training else data
        direct = DirectFit(LEARNT.decode(document["direct"]), training, appended)
        direct.predictor  # noqa: B018  # So that damaged parts are told of now.
        return direct
    fit = Fit.of(decode_estimation(document, training, template))
    if data is not training:
        fit = with_data(fit, require_compatible(fit.model, data))
    return fit if document["posterior"] is None else _posterior(document["posterior"], fit)


def _posterior(node: Document, fit: Fit) -> Posterior:
    parts = {name: node[name] for name in Draws._fields}
    draws = Draws(**parts)._replace(notes=tuple(node["notes"]))
    if draws.values.shape != (len(draws.origins), count(fit.model)):
        raise ValueError("the draws do not fit the model")
    if (table := node["table"]) is not None:
        size, seed = table
        table = require_count("draws", size, 1), require_count("seed", seed)
    return Posterior(fit, node["method"], node["checks"], draws, table)


def _combination(document: Document, template: Template, path: str | os.PathLike) -> Combination:
    members = {
        name: _result(own, template.get(name) if isinstance(template, Mapping) else template, path)
        for name, own in document["members"]
    }
    scores, facts = decode_frame(document["scores"]), dict(document["facts"])
    result = Combination(members, scores, document["method"], facts, tuple(document["notes"]))
    if not result.weights.sum() > 0:
        raise ValueError("the members have no weight")
    return result


def _fits(document: Document, template: Template, path: str | os.PathLike) -> Fits:
    scores, each = decode_frame(document["scores"]), document["each"]
    names = scores.index[np.asarray(scores["status"] != FAILED)].tolist()
    if not 0 < len(names) == len(each["texts"]) == scores["log_likelihood"].count():
        raise ValueError("the fits do not match their scores")
    make = partial(_of_series, each, document["version"], template, path)
    makers = {name: partial(make, number) for number, name in enumerate(names)}
    return Fits(*decode_data(document), scores, makers)


def _of_series(
    each: Document,
    version: int,
    template: Template,
    path: str | os.PathLike,
    number: int,
    data: Design,
) -> Steps[Fit]:
    with _reading(path):
        document = migrated(archive.unpacked(each, number), version)
        return at_once(Fit.of(decode_estimation(document, data, template)))


def _require_saved_likelihood(result: Result, where: str = "") -> None:
    """A file holds only the arrays of a user's class, so this is what tells that the rest is the same."""
    if isinstance(result, Fits | Combination):
        for name, part in (result if isinstance(result, Fits) else result.members).items():
            _require_saved_likelihood(part, f" of {name!r}")
    elif result.single_fit is not None:
        fit = result.single_fit.as_fitted
        found = inference_of(fit.model, fit.data).log_likelihood()
        if not np.isclose(found, fit.log_likelihood, rtol=ROUNDING, atol=ROUNDING * fit.n_obs):
            raise TemplateError(
                f"The saved log-likelihood{where} is {fit.log_likelihood:.8g}, but with this template it "
                f"is {found:.8g}. So a class of your own differs from the one that was fitted, in its code "
                "or in a setting. Build the template as you did for fitting, or fit it again."
            )
