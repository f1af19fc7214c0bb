"""The fields of a `Fit`, to a file and back."""

import os
from typing import Any

from jaxhmm.models.compatibility import require_compatible
from jaxhmm.storage import archive
from jaxhmm.storage.migrations import migrated
from jaxhmm.storage.models import TemplateError, decode_model, encode_model
from jaxhmm.storage.tables import decode_design, decode_frame, encode_design, encode_frame

PLAIN = (
    "log_likelihood",
    "converged",
    "method",
    "criterion",
    "weight_decay",
    "notes",
    "runners_up",
)
FRAMES = ("restarts", "traces", "history")


def write_fit(path: str | os.PathLike, fields: dict[str, Any]) -> None:
    frames = {name: fields[name] for name in FRAMES}
    archive.write(
        path,
        {name: fields[name] for name in PLAIN}
        | {name: None if frame is None else encode_frame(frame) for name, frame in frames.items()}
        | {"model": encode_model(fields["model"]), "data": encode_design(fields["data"])},
    )


def read_fit(path: str | os.PathLike, template: Any) -> dict[str, Any]:
    document = archive.read(path)
    try:
        document = migrated(document)
        model, data = decode_model(document["model"], template), decode_design(document["data"])
        require_compatible(model, data)
        return (
            {name: document[name] for name in PLAIN}
            | {name: document[name] and decode_frame(document[name]) for name in FRAMES}
            | {"notes": tuple(document["notes"])}
            | {"model": model, "data": data}
        )
    except TemplateError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(
            f"{path} is damaged: its contents are not those of a fit ({error!r})."
        ) from None
