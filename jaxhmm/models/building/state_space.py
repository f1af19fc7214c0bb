"""The usual state-space models, sized for the data."""

from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np

from jaxhmm.data.columns import Usage, as_list
from jaxhmm.data.design import Design, require_design, with_usage
from jaxhmm.models.building.build import new_network, new_transition, require_values
from jaxhmm.models.building.starts import first_guess
from jaxhmm.models.compatibility import require_compatible
from jaxhmm.models.declarations import INTERCEPT, NOISE, Parameter
from jaxhmm.models.experts.layers import Linear
from jaxhmm.models.families.structural import DYNAMICS, MEAN, QUARTER, Kind, Part, Structural
from jaxhmm.models.parameters.constraints import constrain
from jaxhmm.models.parameters.table import table_of
from jaxhmm.models.switching import Switching
from jaxhmm.models.transitions.base import Transition
from jaxhmm.models.values import Numeric, evolve
from jaxhmm.support.arrays import mean_of
from jaxhmm.support.messages import as_python, require_count, require_known

# A row costs the cube of the state's length, for each pair of regimes.
MAX_STATES, MAX_STATE_REGIMES = 400, 8


def build_state_space(
    data: Design,
    *,
    regimes: int = 1,
    level: bool = False,
    slope: bool = False,
    season: int = 0,
    cycle: int = 0,
    factors: int = 0,
    factor_lags: int = 1,
    error_lags: int = 0,
    quarterly: Hashable | Iterable[Hashable] = (),
    hidden: int = 0,
    noise: bool | None = None,
    switching: str | Iterable[str] | None = None,
    intercept: bool = True,
    fixed: Mapping[str, float] | None = None,
    initial: str | Numeric = "stationary",
    transition: Transition | Numeric | None = None,
) -> Switching:
    """A model whose targets are a sum of hidden processes, holding a first rough guess in the data's units.

    Each target has its own level, slope, season, cycle, error and noise, and they all share the factors. The
    design's inputs enter the targets linearly. Any cell may be missing.

    Values that only fix a diffuse level, slope or season have no prediction, but still count in `n_obs`.
    A level is that where the inputs are zero. Forecasts of linear regimes come from the filter. Their means
    and variances are the model's, and their quantiles those of a mixture with one normal distribution for
    each pair of regimes.

    Args:
        data: from `design`.
        regimes: how many. With one, the filter is Kalman's.
        level: a random walk. It takes the place of the intercept.
        slope: a second random walk, which is added to the level at each step. It implies a level.
        season: the period of a pattern whose sum over one period is only a shock.
        cycle: the order of a stationary autoregression.
        factors: how many. Factor k has a loading of one on target k and none on the targets before it, which
            fixes its scale and its sign. So put the targets that you trust most first.
        factor_lags: the order of the factors' vector autoregression.
        error_lags: the order of each target's own autoregression beside the factors.
        quarterly: the targets that are a quarter's growth, given on its last month among monthly growth
            rates. Each loads on five months of the factors, and its error has no lags.
        hidden: so many tanh units are added to the autoregression of the factors, or else of the cycle.
        noise: whether the targets have white noise too. By default they do, unless they have `error_lags`.
        switching: what differs by regime: `"mean"`, `"variance"`, `"dynamics"`, or any parameter by its name,
            such as `"noise.variance"`. The mean is a drift of the level; with no level, the intercept of the
            factors or the network; or else that of the targets. By default the mean switches, and with
            `hidden` so do the dynamics and the shocks' variance of the part that has the network.
        intercept: whether the targets have one. Where the factors or a network have one too, they are counted
            from the means of the targets that lead them, which then have no other.
        fixed: parameters held at given values, as for `constrain`. A variance may be zero.
        initial, transition: as for `build_model`.

    Examples:
        >>> growth = jh.design(jh.datasets.load("gnp"), target="rgnp")
        >>> list(jh.params(jh.build_state_space(growth, regimes=2, cycle=1)))[:4]
        ['intercept[0]', 'cycle.L1', 'cycle.variance', 'noise.variance']
    """
    columns = require_design(data).labels.columns
    data = with_usage(data, Usage(), len(columns.lags), columns.feedback)
    require_count("regimes", regimes, 1, MAX_STATE_REGIMES)
    require_values(data)
    if columns.continuous_time is not None:
        raise ValueError("A state-space model moves in steps, and takes no continuous_time.")
    if any(columns.symbols):
        raise ValueError("A state-space model needs targets of numbers, and not of text.")
    for name in as_list(quarterly):
        require_known("quarterly target", name, columns.targets)
    places = tuple(sorted({columns.targets.index(name) for name in as_list(quarterly)}))
    for name, flag in {"level": level, "slope": slope, "noise": noise or False}.items():
        require_known(f"value of {name}", flag, (True, False))
    targets, level = len(columns.targets), bool(level or slope)
    require_count("factors", factors, 0, targets)
    for name, lags in {
        "cycle": cycle,
        "factor_lags": factor_lags,
        "error_lags": error_lags,
    }.items():
        require_count(name, lags, 0, MAX_STATES)
    if require_count("season", season, 0, MAX_STATES) == 1:
        raise ValueError("season is a period of two or more steps, or 0 for none.")
    if places and (level or season or cycle or not factors):
        raise ValueError("quarterly= is for a model of factors, with no level, season or cycle.")

    parts = {
        "level": _part("level", targets, int(level)),
        "slope": _part("slope", targets, int(bool(slope))),
        "season": _part("season", targets, max(season - 1, 0)),
        "cycle": _part("cycle", targets, cycle, cycle),
        "factor": _part(
            "factor", factors, max(factor_lags, len(QUARTER) if places else 1), factor_lags
        ),
        "error": _part("error", targets, error_lags, error_lags),
    }
    parts = {kind: part for kind, part in parts.items() if part.size and part.depth}
    if not (size := sum(part.size * part.depth for part in parts.values())):
        raise ValueError("The model has no state. Give it a level, a season, a cycle or factors.")
    if size > MAX_STATES:
        raise ValueError(
            f"The state would have {size:,} values, and the limit is {MAX_STATES}. For a long season, give "
            "design() harmonics= instead."
        )
    if (
        not (has_noise := not error_lags if noise is None else noise)
        and list(parts) == ["factor"]
        and factors < targets
    ):
        raise ValueError(
            f"{factors} factor(s) alone cannot explain {targets} targets. Give noise or error_lags."
        )
    if has_noise:
        parts["noise"] = _part("noise", targets, 0)

    words = as_list(MEAN if switching is None else switching)
    driven = "factor" if factors else "cycle"
    if require_count("hidden", hidden):
        if driven not in parts or not (part := parts[driven]).lags:
            raise ValueError("hidden= moves a state by its past, so it needs cycle or factor_lags.")
        network = new_network(part.size * part.lags, hidden, 1, part.size, "tanh")
        parts[driven] = evolve(part, network=network)
    carrier = "level" if level else driven if hidden or factors else None
    if regimes > 1 and MEAN in words and carrier and parts[carrier].network is None:
        parts[carrier] = evolve(parts[carrier], intercepts=np.zeros(parts[carrier].size))

    # A part with a mean of its own stands for the intercepts of the targets that lead it.
    with_means = [p for p in parts.values() if p.intercepts is not None or p.network is not None]
    anchored = targets if level else with_means[0].size if with_means and intercept else 0
    anchors, centres = (mean_of(each, 0) for each in (data.targets, data.regressors))
    if level:  # It is the whole of a target, where the inputs are zero.
        anchors, centres = np.zeros_like(anchors), np.zeros_like(centres)
    regime = Structural(
        Linear(np.zeros((targets, data.regressors.shape[1]))),
        tuple(parts.values()),
        np.eye(targets, factors),
        quarterly=places,
        anchors=anchors[:anchored],
        centres=centres,
        log_units=np.zeros(targets),
    )
    chain = new_transition(data, transition, regimes, 0, {})
    model = evolve(
        Switching([regime] * regimes, chain, initial, lags=columns.lags), feedback=columns.feedback
    )
    if not (data := require_compatible(model, data)).n_obs:
        raise ValueError(f"The data have {len(data)} rows, and 0 of them are complete.")

    entries = [p for p in table_of(model, data).entries if p.regime == 0 and not p.is_held]
    if hidden and switching is None:
        own = {p.name for p in parts[driven].describe(data.target_names)}
        words = [MEAN, *own]
    held = _normalised(regime, data)
    held |= {p.name: 0.0 for p in entries if p.group == INTERCEPT and not intercept}
    for word in words:
        require_known("thing to switch", word, [MEAN, NOISE, DYNAMICS, *(p.name for p in entries)])
    shared = [p.name for p in entries if regimes > 1 and not _switches(p, words, entries)]
    if regimes > 1 and {p.name for p in entries} <= {*shared, *held}:
        raise ValueError(
            f"With switching={as_python(words)!r}, nothing in this model differs by regime."
        )
    if all((fixed or {}).get(p.name) == 0 for p in entries if p.group == NOISE):
        raise ValueError("Every variance is fixed at zero, so the model has no density. Free one.")
    return constrain(first_guess(model, data), data, fixed=held | dict(fixed or {}), shared=shared)


def _part(kind: Kind, size: int, depth: int, lags: int = 0) -> Part:
    weights = np.zeros((size, lags, size if kind == "factor" else 1))
    return Part(kind, depth, weights, np.ones(size))


def _switches(parameter: Parameter, words: Sequence[Hashable], entries: list[Parameter]) -> bool:
    """Whether `words` name it. The targets' intercepts are the mean only if no part has one."""
    is_mean = parameter.group == INTERCEPT and all(p.group != MEAN for p in entries)
    return parameter.name in words or (MEAN if is_mean else parameter.group) in words


def _normalised(regime: Structural, data: Design) -> dict[str, float]:
    """Further parameters that the data cannot tell from others, and their values."""
    parts, names, held = {part.kind: part for part in regime.parts}, data.target_names, {}
    if "slope" in parts and parts["level"].intercepts is not None:
        held |= {f"{name}.drift[0]": 0.0 for name in parts["level"].names(names)}
    if errors := parts.get("error"):
        lags = range(1, errors.lags + 1)
        held |= {f"{errors.names(names)[i]}.L{lag}": 0.0 for i in regime.quarterly for lag in lags}
    return held
