"""Documents of earlier format versions, brought up to the present one."""

from typing import Any

Document = dict[str, Any]


def migrated(document: Document) -> Document:
    for step in STEPS[document["version"] - 1 :]:
        document = step(document)
    return document


def _from_version_1(document: Document) -> Document:
    """Version 1 knew no text, panels, transforms, harmonics, skips or priors.

    Its only sequences were those of a list.
    """
    data = document["data"]
    names = [level.get("name") for level in data["table"]["index"].get("levels", [])]
    numbered = names[:1] == ["sequence"]
    added = {"by": [], "levels": [], "depth": int(numbered), "numbered": numbered}
    added |= {"transform": None, "difference": [], "clock": None, "steps": None}
    changed = {"data": data | added, "model": _without_skips(document["model"])}
    return document | changed | {"prior": None, "log_prior": 0.0, "posterior": None}


def _without_skips(node: Any) -> Any:
    if isinstance(node, list):
        return [_without_skips(each) for each in node]
    if not isinstance(node, dict):
        return node
    parts = {name: _without_skips(value) for name, value in node.items()}
    return parts | {"skip": None} if node.get("class") == "MLP" else parts


STEPS = [_from_version_1]
