"""Multi-start estimation of one model, for the first time or again on other data."""

from collections.abc import Sequence

from jaxhmm.data.design import Design
from jaxhmm.data.rows import padded_length
from jaxhmm.fitting.estimation import Estimation, good_starts, options_of
from jaxhmm.fitting.mixed import mixed_fit
from jaxhmm.fitting.multistart import Results, Settings, plan_of_fit
from jaxhmm.fitting.plans import Plan, follow
from jaxhmm.fitting.runner import Runner
from jaxhmm.models.building.starts import guessed_again
from jaxhmm.models.switching import Switching
from jaxhmm.models.vectors import unflatten
from jaxhmm.support.compiling import float64


def quiet_fit(
    model: Switching,
    data: Design,
    settings: Settings,
    runner: Runner,
    progress: bool | None = False,
    length: int | None = None,
    also_from: Sequence[Switching] = (),
) -> Estimation:
    """`fit`, for callers that make many: its warnings stay in `notes`, and it pads to `length`.

    `also_from` holds further starts, of the same shape as `model`.
    """
    with float64():
        if getattr(model, "effects", None) is not None:
            return mixed_fit(model, data, settings, runner, progress)
        plan = plan_of_fit(model, data, settings, length, also_from)
        return follow(plan, runner, progress).fit()


def refit(
    record: Estimation,
    data: Design,
    seed: int,
    *,
    restarts_from_estimate: int | None = None,
    runner: Runner | None = None,
    length: int | None = None,
) -> Estimation:
    """The quiet fit that the call behind `record` would have made of other `data`, padded to `length`.

    By default it begins where that call did, and not at the estimate, which may have seen rows that `data`
    leave out. A pruned model is the exception: its zeros suit only the optimum at which they were chosen.

    With `restarts_from_estimate`, it goes on from the estimate, under a prior from each good start, and from
    so many random starts.
    """
    model, settings, others = _as_it_was_called(record, data, seed, restarts_from_estimate)
    length = length or _shared_length(record, data)
    return quiet_fit(model, data, settings, runner or Runner(), length=length, also_from=others)


def plan_of_refit(record: Estimation, data: Design, seed: int) -> Plan[Results]:
    model, settings, others = _as_it_was_called(record, data, seed, None)
    return plan_of_fit(model, data, settings, _shared_length(record, data), others)


def _shared_length(record: Estimation, data: Design) -> int:
    """At the fit's own length, its compiled program serves again."""
    return padded_length(max(len(record.data), len(data)))


def _as_it_was_called(
    record: Estimation, data: Design, seed: int, restarts_from_estimate: int | None
) -> tuple[Switching, Settings, list[Switching]]:
    options = options_of(record)
    if restarts_from_estimate is None:
        model, *others = [unflatten(record.model, each) for each in options.starts] or [
            record.model
        ]
        if (restarts := options.restarts) == 0 and options.starts:
            model = guessed_again(model, record.data, data)
    else:
        model, restarts = record.model, restarts_from_estimate
        # With no random start, the model as it is given is the first.
        others = (good_starts(record) if record.prior else [model])[restarts == 0 :]
    settings = Settings(
        options.method or "auto",
        restarts,
        seed,
        record.criterion,
        record.weight_decay,
        options.max_iterations,
        options.tolerance,
        record.prior,
    )
    return model, settings, others
