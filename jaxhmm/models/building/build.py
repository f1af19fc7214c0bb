"""A model sized for the data."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import islice, pairwise

import numpy as np

from jaxhmm.data.columns import GAP, Usage, parse_lags
from jaxhmm.data.design import Design, require_design, with_usage
from jaxhmm.data.scales import Links, is_link
from jaxhmm.models.building.multi_state import (
    recorded_without_error,
    with_exact,
    with_silent_regimes,
)
from jaxhmm.models.building.options import (
    FamilyLike,
    Periods,
    choices_for,
    new_dwell,
    new_family,
    periods_of,
    with_effects,
    with_garch,
    with_splines,
)
from jaxhmm.models.building.starts import first_guess
from jaxhmm.models.compatibility import require_compatible
from jaxhmm.models.experts.base import Expert, ExpertOrModule, wrapped_module
from jaxhmm.models.experts.layers import ACTIVATIONS, MLP, Linear
from jaxhmm.models.families.base import Family
from jaxhmm.models.families.catalogue import family_of_each, trials_places
from jaxhmm.models.families.moving_average import MovingAverage
from jaxhmm.models.parameters.constraints import constrain, without_regressors
from jaxhmm.models.parameters.table import table_of
from jaxhmm.models.parameters.units import feed_standard_units
from jaxhmm.models.switching import Switching, as_used, essential
from jaxhmm.models.transitions.base import Transition
from jaxhmm.models.transitions.rates import Rates
from jaxhmm.models.transitions.softmax import Logit
from jaxhmm.models.values import Numeric, evolve
from jaxhmm.support.messages import require_count, require_known

MAX_REGIMES = 64
MAX_PARAMETERS = 1_000_000
MAX_UNITS, MAX_DEPTH = 10_000, 1000


def build_model(
    data: Design,
    *,
    regimes: int = 1,
    hidden: int | Sequence[int] = 0,
    depth: int = 1,
    activation: str = "tanh",
    family: FamilyLike | Mapping[Hashable, FamilyLike] = "gaussian",
    covariance: str = "full",
    initial: str | Numeric = "stationary",
    shared: Hashable | Iterable[Hashable] = (),
    intercept: bool = True,
    fixed: Mapping[str, float] | None = None,
    expert: ExpertOrModule | None = None,
    variance_hidden: int = 3,
    transition_hidden: int = 0,
    mean_adjusted: bool = False,
    skip: bool = False,
    zero_inflated: bool | Hashable | Iterable[Hashable] = (),
    link_lags: bool | None = None,
    partial_rows: bool | None = None,
    components: int | None = None,
    trials: int | str | None = None,
    garch: bool | str = False,
    garch_start: str | None = None,
    moving_average: int | Iterable[int] = 0,
    dwell: str | None = None,
    sub_states: int | None = None,
    transition: Transition | Numeric | None = None,
    random: Hashable | Iterable[Hashable] = (),
    smooth: Hashable | Iterable[Hashable] | Mapping[Hashable, float | None] = (),
    exact: bool | Hashable | Iterable[Hashable] = (),
) -> Switching:
    """A model sized for `data`, holding a first rough guess in the data's units.

    Args:
        data: from `design`.
        regimes: how many. One gives the plain (neural) autoregression.
        hidden: units in each hidden layer; 0 is a linear expert. A list gives one width per regime.
        depth: hidden layers in each MLP.
        activation: `"tanh"`, `"sigmoid"` or `"relu"`.
        family: `"gaussian"`, `"student_t"`, `"heteroscedastic"` or `"gaussian_mixture"` for real values;
            `"gamma"` or `"lognormal"` for positive ones; `"beta"` for proportions; `"von_mises"` for
            angles; `"poisson"`, `"negative_binomial"`, `"binomial"` or `"multinomial"` for counts;
            `"bernoulli"` or `"categorical"` for codes; or a function from an expert to a `Family`,
            such as a class of your own. `{column: family}` makes the targets independent given the
            regime, and there a tuple of columns takes one family together.
        covariance: `"full"`, `"diagonal"` or `"spherical"`, for several targets.
        initial: `"stationary"`, `"uniform"`, `"free"` or a vector, as for `Switching`.
        shared: what does not switch, as for `constrain`.
        intercept: whether the experts have one.
        fixed: parameters held at given values, as for `constrain`.
        expert: an `Expert` or an Equinox module of your own, used in every regime. It maps standardised
            regressors to standardised targets, unless it is an `Expert` that defines `rescale`.
        transition: a `Transition` of your own, or a matrix, as for `Switching`. By default it is a constant
            matrix, or a `Logit` if the design has transition inputs. In continuous time a matrix holds rates,
            and its zeros rule those moves out.
        variance_hidden: hidden units in a heteroscedastic regime's variance network.
        transition_hidden: hidden units in the logit of the `transition_inputs`; 0 is linear.
        mean_adjusted: fit Hamilton's (1989) form, as for `Switching`.
        skip: make each regime's network a linear expert plus hidden units. Far from the data it
            then follows a line, where a plain network levels off.
        zero_inflated: the columns that have a mass at zero; `True` for every positive one and count.
        link_lags: whether the target's lags enter through its link: the log of a positive value,
            `log1p` of a count, the logit of a proportion, the sine and cosine of an angle, and
            indicators of a code. By default they do, except for a plain `"poisson"`.
        partial_rows: whether a row with some targets missing counts its others. By default it does,
            wherever the family gives their marginal distribution, as every built-in one does.
        components: in each regime of a `"gaussian_mixture"`; by default 2.
        trials: of a `"binomial"` or `"multinomial"`: a number, or the name of the input that holds them.
        garch: `True` gives a `"gaussian"` or `"student_t"` regime a GARCH(1,1) variance, as in `Garch`.
            With `"gjr"`, a fall may move the variance more than a rise does.
        garch_start: `"sample"` or `"unconditional"`, as for `Garch`. By default it is the first for one
            regime and the second for several. To compare likelihoods, give all the models the same.
        moving_average: lags of the error that enter the mean, written like `lags`, as in `MovingAverage`.
        dwell: the distribution of the length of a stay in a regime: `"poisson"`, `"negative_binomial"` or
            `"free"`, as in `Dwell`. By default the chain is Markov, and a stay geometric. One regime has no
            stays.
        sub_states: the length of stay up to which that distribution is exact. By default `fit` chooses it.
        random: what differs between the sequences, by a normal departure from the population: names as for
            `shared`, one regime's such as `"intercept[0]"`, or `"transition"`. Each parameter gets its own
            spread, `sd(NAME)`.
        smooth: regressors or transition inputs that get a penalised spline, whose smoothness is estimated. A
            dictionary gives a cyclic one its period, and None to the others.
        exact: in continuous time, the regimes whose time of entry is known, as that of a death is: by number,
            by label, or `True` for all. Every entry must have a row that names the regime, in `known_regimes`
            or as the category of the same number. A row that repeats it is a visit during the same stay. If
            an absorbing one has no values of the targets, predictions are given that it was not entered.

    Examples:
        >>> spots = jh.design(jh.datasets.load("sunspots"), lags=2)
        >>> jh.build_model(spots, regimes=2, hidden=3, skip=True).n_regimes
        2
    """
    require_design(data)
    columns = data.labels.columns
    data = with_usage(data, Usage(), len(columns.lags), columns.feedback)
    require_count("regimes", regimes, 1, MAX_REGIMES)
    require_count("depth", depth, 1, MAX_DEPTH)
    require_known("activation", activation, ACTIVATIONS)
    require_known("covariance", covariance, ("full", "diagonal", "spherical"))
    hidden = hidden if isinstance(hidden, Iterable) else [hidden] * regimes
    widths = list(islice(hidden, MAX_REGIMES + 1))
    if len(widths) != regimes:
        raise ValueError(f"hidden lists {len(widths)} widths for {regimes} regime(s).")
    require_values(data)
    if columns.continuous_time is not None and (garch or moving_average or dwell):
        raise ValueError(
            "continuous_time takes no garch, moving_average or dwell, which count in steps."
        )
    periods = periods_of(smooth)
    error_lags = parse_lags("moving_average", moving_average)
    options = {"covariance": covariance, "variance_hidden": variance_hidden}
    choices = choices_for(data, family, zero_inflated, components, trials, options)
    if expert is not None and any(widths):
        raise ValueError("Give either expert= or hidden=, not both.")
    if expert is not None and skip:
        raise ValueError("skip=True is for hidden= networks. Add the skip to your own module.")

    def regime(width: int) -> Family:
        def new_expert(outputs: int, hidden: int | None = None) -> Expert:
            inputs = data.regressors.shape[1]
            if hidden is not None:
                return new_network(inputs, hidden, 1, outputs, "tanh")
            if expert is not None:
                made = wrapped_module(expert, inputs, outputs)
            else:
                made = new_network(inputs, width, depth, outputs, activation, skip)
            return with_splines(made, data.labels.columns.regressors, data.regressors, periods)

        part = with_garch(new_family(choices, data, new_expert), garch, garch_start, regimes)
        return MovingAverage(part, dict.fromkeys(error_lags, 0.0)) if error_lags else part

    # The links decide how many regressors there are, so the regimes are made once they are known.
    example = regime(widths[0])
    reads_past = columns.lags or columns.feedback
    links = _links(example, len(columns.targets), link_lags) if reads_past else ()
    data = with_usage(data, Usage(links), len(columns.lags), columns.feedback)
    if transition is not None and transition_hidden:
        raise ValueError("Give either transition= or transition_hidden=, not both.")
    transition = new_transition(data, transition, regimes, transition_hidden, periods)
    families = [regime(w) if k or links else example for k, w in enumerate(widths)]
    model = Switching(
        families,
        transition,
        initial,
        lags=columns.lags,
        mean_adjusted=mean_adjusted,
        partial_rows=partial_rows,
        dwell=new_dwell(dwell, sub_states, regimes),
    )
    model = with_exact(evolve(model, links=links, feedback=columns.feedback), data, exact)
    if not (data := as_used(model, data)).n_obs:
        raise ValueError(f"The data have {len(data)} rows, and 0 of them are complete.")
    require_compatible(model, data)
    if expert is not None:
        model = feed_standard_units(model, data)
    model = first_guess(model, data)
    if places := trials_places(model.regimes[0]):
        model = without_regressors(model, data, places)

    fixed = recorded_without_error(model, data) | dict(fixed or {})
    table = table_of(model, data)
    spreads = [name for name in fixed if str(name).startswith("sd(") and name not in table.names]
    of_spreads = {name: fixed.pop(name) for name in spreads if random or periods}
    if not intercept:
        is_level = table.is_intercept & (table.regime >= 0) & ~table.is_positive
        levels = [table.entries[i].name for i in np.flatnonzero(is_level)]
        if not levels:
            raise ValueError("intercept=False needs a built-in expert with an intercept to remove.")
        fixed = dict.fromkeys(levels, 0.0) | fixed
    model = with_silent_regimes(constrain(model, data, fixed=fixed, shared=shared), data)
    model = with_effects(model, data, random, periods)
    return constrain(model, data, fixed=of_spreads) if of_spreads else model


def new_transition(
    data: Design, given: Transition | Numeric | None, regimes: int, hidden: int, periods: Periods
) -> Transition | Numeric | None:
    columns = data.labels.columns
    terms = [term for term in columns.covariates if term != GAP]

    def network() -> Expert:
        made = new_network(len(terms), hidden, 1, regimes**2, "tanh")
        return with_splines(made, terms, data.transition_inputs, periods)

    if callable(given) and columns.continuous_time is not None:
        raise ValueError(
            "With continuous_time, transition= takes a matrix of rates, and no Transition."
        )
    if regimes == 1 or callable(given):
        return given
    if columns.continuous_time is None:
        return Logit(network()) if terms and given is None else given
    if hidden:
        raise ValueError(
            "In continuous time the log-rates are linear. Use smooth=, and not transition_hidden=."
        )
    return Rates(np.ones((regimes, regimes)) if given is None else given, network())


def require_values(data: Design) -> None:
    if np.isnan(data.targets).all():
        raise ValueError(f"The data have {len(data)} rows, and 0 of them are complete.")
    if (is_empty := np.isnan(data.targets).all(0)).any():
        raise ValueError(
            f"The data have {len(data)} rows, and 0 of them are complete: the target "
            f"{data.target_names[is_empty.argmax()]!r} is missing in all."
        )


def _links(family: object, targets: int, link_lags: bool | None) -> Links:
    if not isinstance(family, Family):  # `Switching` says so.
        return ()
    each = family_of_each(family, targets, whole=True)
    wanted = [own.link_lags is True if link_lags is None else link_lags for own in each]
    if not any(wanted):
        return ()
    links = family.lag_links()
    if len(links) != targets or not all(own and all(map(is_link, own)) for own in links):
        raise ValueError(
            f"{type(family).__name__}.lag_links must give known links for each target, unlike {links}."
        )
    return essential(tuple(own if want else ("",) for own, want in zip(links, wanted, strict=True)))


def new_network(
    inputs: int, width: int, depth: int, outputs: int, activation: str, skip: bool = False
) -> Linear | MLP:
    if require_count("The number of hidden units", width) and not inputs:
        raise ValueError("A network needs regressors: give design() some lags or inputs.")
    sizes = [inputs, *[width] * (depth if width else 0), outputs]
    if (weights := sum(below * above for below, above in pairwise(sizes))) > MAX_PARAMETERS:
        raise ValueError(
            f"An expert of {weights:,} weights is beyond the limit of {MAX_PARAMETERS:,}."
        )
    if width > MAX_UNITS:
        raise ValueError(f"A layer of {width:,} units is beyond the limit of {MAX_UNITS:,}.")
    layers = [Linear(np.zeros((above, below))) for below, above in pairwise(sizes)]
    direct = np.zeros((outputs, inputs)) if skip else None
    return MLP(layers, activation, skip=direct) if width else layers[0]
