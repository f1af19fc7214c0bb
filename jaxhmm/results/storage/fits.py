"""The fields of a `Fit`, of an `Ensemble` or of `Fits`, to a document and back."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import pandas as pd

from jaxhmm.data.design import Design
from jaxhmm.models.compatibility import require_compatible
from jaxhmm.models.parameters.prior import Prior
from jaxhmm.models.vectors import count
from jaxhmm.results.storage import archive
from jaxhmm.results.storage.archive import packed, unpacked
from jaxhmm.results.storage.migrations import migrated
from jaxhmm.results.storage.models import TemplateError, decode_model, encode_model
from jaxhmm.results.storage.tables import decode_design, decode_frame, encode_design, encode_frame
from jaxhmm.support.messages import require_count

PLAIN = (
    "log_likelihood",
    "converged",
    "method",
    "criterion",
    "weight_decay",
    "log_prior",
    "notes",
    "runners_up",
)
FRAMES = ("restarts", "traces", "history")


def encode_fit(fields: dict[str, Any], posterior: dict[str, Any] | None = None) -> dict[str, Any]:
    """`fields` are those of the fit as it was estimated. Under `appended` is any longer design."""
    data = encode_data(fields["data"], fields["appended"])
    return _without_data(fields) | data | {"posterior": posterior}


def encode_fits(
    data: Design, appended: Design | None, scores: pd.DataFrame, each: Iterable[dict[str, Any]]
) -> dict[str, Any]:
    """`each` has the fields of the fit of each series that has one. They share the `data`."""
    parts = encode_data(data, appended) | {"scores": encode_frame(scores)}
    return parts | {"each": packed(map(_without_data, each))}


def encode_data(data: Design, appended: Design | None) -> dict[str, Any]:
    """Each is kept whole, because appended rows may fill in values that the estimation lacked."""
    return {"data": encode_design(data), "appended": appended and encode_design(appended)}


def _without_data(fields: dict[str, Any]) -> dict[str, Any]:
    prior = fields["prior"] and {
        name: _as_json(value) for name, value in vars(fields["prior"]).items()
    }
    frames = {name: fields[name] for name in FRAMES}
    return (
        {name: fields[name] for name in PLAIN}
        | {name: None if frame is None else encode_frame(frame) for name, frame in frames.items()}
        | {"model": encode_model(fields["model"]), "prior": prior, "posterior": None}
        | {"options": fields["options"]}
    )


def encode_combination(
    members: dict[str, Any],
    scores: pd.DataFrame,
    method: str,
    facts: dict[str, str],
    notes: tuple[str, ...],
) -> dict[str, Any]:
    parts = {"members": list(members.items()), "facts": list(facts.items())}
    return parts | {"scores": encode_frame(scores), "method": method, "notes": notes}


def read_result(path: str | os.PathLike, template: Any) -> dict[str, Any]:
    document = archive.read(path)
    with reading(path):
        document = migrated(document)
        if "each" in document:
            return _decode_fits(document, template, path)
        return (_decode_combination if "members" in document else _decode_fit)(document, template)


@contextmanager
def reading(path: str | os.PathLike) -> Iterator[None]:
    try:
        yield
    except TemplateError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(
            f"{path} is damaged: its contents are not those of a fit ({error!r})."
        ) from None


def _decode_fits(document: dict[str, Any], template: Any, path: Any) -> dict[str, Any]:
    """Under `each`, for each series that has a fit, a function from its design to its fields."""
    scores, each = decode_frame(document["scores"]), document["each"]
    if not 0 < len(each["texts"]) == scores["log_likelihood"].count():
        raise ValueError("the fits do not match their scores")
    decoders = [partial(_decode_one, each, n, template, path) for n in range(len(each["texts"]))]
    return _decode_data(document) | {"scores": scores, "each": decoders}


def _decode_data(document: dict[str, Any]) -> dict[str, Any]:
    return {name: document[name] and decode_design(document[name]) for name in ("data", "appended")}


def _decode_one(each: Any, number: int, template: Any, path: Any, data: Design) -> dict[str, Any]:
    with reading(path):
        return _decode_fit(unpacked(each, number), template, data)


def _decode_fit(
    document: dict[str, Any], template: Any, data: Design | None = None
) -> dict[str, Any]:
    if "direct" in document:
        return {"direct": document["direct"]} | _decode_data(document)
    model = decode_model(document["model"], template)
    appended = data is None and document["appended"]
    data = decode_design(document["data"]) if data is None else data
    return (
        {name: document[name] for name in PLAIN}
        | {name: document[name] and decode_frame(document[name]) for name in FRAMES}
        | {
            "notes": tuple(document["notes"]),
            "model": model,
            "data": require_compatible(model, data),
            "appended": require_compatible(model, decode_design(appended)) if appended else None,
        }
        | {
            "prior": _prior(document["prior"]),
            "posterior": _posterior(document["posterior"], model),
            "options": document.get("options"),  # jaxhmm 0.2 neither writes this nor reads it.
        }
    )


def _decode_combination(document: dict[str, Any], template: Any) -> dict[str, Any]:
    members = {
        name: _decode_fit(own, template.get(name) if isinstance(template, Mapping) else template)
        for name, own in document["members"]
    }
    scores: Any = decode_frame(document["scores"])
    if not scores["weight"][list(members)].sum() > 0:
        raise ValueError("the members have no weight")
    plain = {
        "method": document["method"],
        "_facts": dict(document["facts"]),
        "notes": tuple(document["notes"]),
    }
    return plain | {"members": members, "scores": scores}


def _as_json(value: float | None) -> float | str | None:
    return "inf" if value == float("inf") else value


def _prior(node: dict[str, Any] | None) -> Prior | None:
    if node is None:
        return None
    options: Any = {name: None if value is None else float(value) for name, value in node.items()}
    return Prior(**options)


def _posterior(node: dict[str, Any] | None, model: Any) -> dict[str, Any] | None:
    if node is None:
        return None
    if node["values"].shape != (len(node["origins"]), count(model)):
        raise ValueError("the draws do not fit the model")
    kept = ("method", "checks", "values", "origins", "modes", "divergences")
    if (table := node["table"]) is not None:
        count_of_draws, seed = table
        table = require_count("draws", count_of_draws, 1), require_count("seed", seed)
    return {name: node[name] for name in kept} | {"notes": tuple(node["notes"]), "table": table}
