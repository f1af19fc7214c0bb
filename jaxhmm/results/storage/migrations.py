"""Documents of earlier format versions, brought up to the present one, a version at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxhmm.fitting.estimation import GIVEN
from jaxhmm.fitting.estimators import METHODS
from jaxhmm.results.storage.archive import Document, Node
from jaxhmm.results.storage.tables import decode_frame, decode_label

# The fields that a version gave to each class, with the values under which an earlier model is unchanged.
NEW_IN_2 = {
    "MLP": {"skip": None},
    "Switching": {"links": [], "feedback": [], "partial_rows": False, "dwell": None},
}
NEW_IN_4 = {
    "Additive": {"knots": None},
    "Effects": {"nodes": 1},
    "Rates": {"exact": None},
    # Only some files of version 3 have these two.
    "Switching": {"effects": None},
    "Categorical": {"first_log_odds": None},
}


def migrated(document: Document, version: int) -> Document:
    """`document` is that of a whole file, or of one series of a `Fits`, which has no data of its own."""
    if "members" in document:
        members = [(name, migrated(own, version)) for name, own in document["members"]]
        return document | {"members": members}
    for step in (_from_version_1, _from_version_2, _from_version_3)[version - 1 :]:
        document = step(document)
    return document


def _from_version_1(document: Document) -> Document:
    """Version 1 knew no text, panels, transforms, harmonics, skips, priors, links, known regimes or stays.

    Its only sequences were those of a list.
    """
    data = _rewritten(document["data"], _with_frequency)
    names = [level.get("name") for level in data["table"]["index"].get("levels", [])]
    numbered = names[:1] == ["sequence"]
    data |= {"by": [], "levels": [], "difference": [], "depth": int(numbered), "numbered": numbered}
    data |= dict.fromkeys(["transform", "clock", "steps", "known_regimes"])
    changed = {"data": data, "model": _with_new_fields(document["model"], NEW_IN_2)}
    return document | changed | {"prior": None, "log_prior": 0.0, "posterior": None}


def _with_frequency(node: Document) -> Document:
    """Version 1 had forms of its own for the two frequencies that have no short name."""
    if not isinstance(freq := node.get("freq"), dict) or "class" in freq:
        return node
    kind, options = "DateOffset" if "offset" in freq else "CustomBusinessDay", dict(freq)
    named = {"class": kind, "n": options.pop("n", 1), "normalize": options.pop("normalize", False)}
    return node | {"freq": named | {"options": options.get("offset", options)}}


def _from_version_2(document: Document) -> Document:
    """Version 2 knew no appended rows, and a posterior had no other draws for its tables."""
    posterior = document.get("posterior") and {"table": None} | document["posterior"]
    return document | {"appended": None, "posterior": posterior}


def _from_version_3(document: Document) -> Document:
    """Version 3 filled in missing transition inputs. A fit that had some keeps its likelihood."""
    designs = {name: document[name] for name in ("data", "appended") if document.get(name)}
    fills = {"fills_transition_inputs": any(map(_lacks_transition_input, designs.values()))}
    changed: Document = {
        name: {"continuous_time": None} | own | fills for name, own in designs.items()
    }
    if "model" in document:
        changed["model"] = _with_new_fields(document["model"], NEW_IN_4)
        changed["options"] = _options(document)
    return document | changed


def _lacks_transition_input(design: Document) -> bool:
    names = [term[0] for term in decode_label(design["transition_inputs"])]
    columns = decode_frame(design["table"]).items() if names else ()
    return any(name in names and np.isnan(values).any() for name, values in columns)


def _options(document: Document) -> Document | None:
    """Version 3 wrote an estimator as `[name, fields]`. Before it, only the methods' names were kept."""
    if options := document.get("options"):
        method = options["method"]
        if isinstance(method, list):
            method = [x if isinstance(x, str) else {"class": x[0]} | x[1] for x in method]
        return options | {"method": method}
    if document["method"] == GIVEN:
        return None
    names = document["method"].split(", then ")
    history: Any = document["history"] and decode_frame(document["history"])
    is_pruned = history is not None and history["step"][history["chosen"]].count() > 0
    return {
        "method": names if set(names) <= set(METHODS) else None,
        "restarts": 0 if is_pruned else len(decode_frame(document["restarts"])),
        "max_iterations": None,
        "tolerance": None,
        "starts": [],
    }


def _with_new_fields(model: Document, fields: dict[str, Document]) -> Document:
    return _rewritten(model, lambda part: fields.get(part.get("class", ""), {}) | part)


def _rewritten(node: Node, change: Callable[[Document], Document]) -> Node:
    """`node` with `change` made to each dictionary in it, from the innermost out."""
    if isinstance(node, list):
        return [_rewritten(each, change) for each in node]
    if not isinstance(node, dict):
        return node
    return change({name: _rewritten(value, change) for name, value in node.items()})
