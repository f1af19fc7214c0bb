"""Setting aside the starts in which a regime has too few rows for its parameters.

Such a regime fits its rows almost exactly. The likelihood that it gains is beyond any penalty, so a
criterion would choose it.
"""

import numpy as np

from jaxhmm.data.design import Design
from jaxhmm.fitting.assembly import rows_needed
from jaxhmm.fitting.estimators.base import Outcome
from jaxhmm.fitting.multistart import Results, Settings, plan_of_fit
from jaxhmm.fitting.plans import Plan
from jaxhmm.fitting.stages import go_on, ranking, status, was_dropped
from jaxhmm.forecasting.filtering import run_smoother
from jaxhmm.models.parameters.prior import Prior
from jaxhmm.models.switching import Switching


def has_enough_rows(model: Switching, data: Design, prior: Prior | None) -> bool:
    if model.n_regimes == 1:
        return True
    rows = run_smoother(model, data).probabilities[data.observed].sum(0)
    return bool((rows >= rows_needed(model, data, prior)).all())


def plan_of_candidate(model: Switching, data: Design, settings: Settings) -> Plan[Results]:
    """That of a fit, in which those starts are degenerate. If that would leave none, it is the fit's."""
    ends = yield from plan_of_fit(model, data, settings)
    problem, stages = ends.problem, ends.stages

    def judged(outcome: Outcome) -> Outcome:
        if status(outcome) in ("degenerate", "non-finite") or has_enough_rows(
            problem.restore(outcome.theta), problem.data, problem.prior
        ):
            return outcome
        return outcome._replace(collapsed=np.asarray(True))

    outcomes = list(map(judged, ends.outcomes))
    # The best that is left may have been stopped early, in favour of those that are now set aside.
    resumed = {ranking(ends.outcomes)[0]}
    while (best := ranking(outcomes)[0]) not in resumed and was_dropped(outcomes[best], stages):
        resumed.add(best)
        later = yield from go_on(stages[-1], problem, {best: outcomes[best]}, settings.seed)
        outcomes[best] = judged(later[best])
    return ends if status(outcomes[best]) == "degenerate" else ends._replace(outcomes=outcomes)
