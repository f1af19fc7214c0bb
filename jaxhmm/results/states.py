"""What a state-space model makes of its hidden states, and of the cells that are missing."""

from collections.abc import Sequence
from typing import cast, get_args

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy  # Its submodules load on first use.
from jaxtyping import Float

from jaxhmm.chain.gaussian import Belief
from jaxhmm.data.design import Design
from jaxhmm.data.rows import Rows, as_rows
from jaxhmm.data.scales import Scale
from jaxhmm.forecasting.distribution import invert
from jaxhmm.forecasting.filtering import Inference
from jaxhmm.forecasting.tables import quantile_name
from jaxhmm.models.families.state_space import StateSpace, has_state
from jaxhmm.models.filters.kim import KimFilter, Kind
from jaxhmm.models.switching import Switching
from jaxhmm.models.values import member
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import compiled_once_over, float64
from jaxhmm.support.limits import require_memory
from jaxhmm.support.messages import require_known

ByRegime = Float[np.ndarray, "time regime column"]


def state_table(
    model: Switching, inference: Inference, kind: Kind, levels: Sequence[float]
) -> pd.DataFrame:
    require_known("kind", kind, get_args(Kind))
    names = list(_first_regime(model, "states").state_names(inference.data.target_names))
    means, variances, shares = _moments(inference, kind)
    if len(names) != means.shape[2] - inference.data.targets.shape[1]:
        raise ValueError(
            f"{type(model.regimes[0]).__name__}.state_names must name each state once."
        )
    shown = [i for i, name in enumerate(names) if name is not None]
    labels = pd.Index([names[i] for i in shown], name="state")
    return _table(means[..., shown], variances[..., shown], shares, levels, inference.data, labels)


def nowcast_table(model: Switching, inference: Inference, levels: Sequence[float]) -> pd.DataFrame:
    _first_regime(model, "nowcast")
    data, columns = inference.data, inference.data.labels.columns
    if columns.scale != Scale():
        raise ValueError(
            "nowcast takes no design with transform= or difference=. Transform the table itself, or "
            "use forecast(given=)."
        )
    means, variances, shares = _moments(inference, "smoothed")
    given, size = data.targets[:, None], data.targets.shape[1]
    lacks_input = np.isnan(data.regressors[:, None]).any(2, keepdims=True)
    means = np.where(np.isnan(given) & ~lacks_input, means[..., -size:], given)
    variances = np.where(np.isnan(given), variances[..., -size:], 0)
    labels = pd.Index(columns.targets, name="target", tupleize_cols=False)
    table = _table(means, variances, shares, levels, data, labels)
    return table if size > 1 else table.droplevel(0, axis=1)


def _first_regime(model: Switching, call: str) -> StateSpace:
    if not has_state(first := model.regimes[0]):
        raise ValueError(
            f"{call} needs a model with a continuous state, as from jh.build_state_space."
        )
    return first


@float64()
def _moments(
    inference: Inference, kind: Kind
) -> tuple[ByRegime, ByRegime, Float[np.ndarray, "time regime"]]:
    """Each regime's means and variances, of the states and then of the targets; and its probability."""
    model, length = cast(KimFilter, member(inference.models.filters, 0)), len(inference.data)
    require_memory(8 * length * model.path_size, f"The states of {length:,} rows", "Pass fewer.")
    inference.log_likelihood()  # It refuses a row that is impossible.
    rows = as_rows(inference.data)._replace(even_share=inference.even_share).padded()
    return jax.tree.map(lambda each: np.asarray(each)[:length], _of_beliefs(model, rows, kind))


@compiled_once_over
def _of_beliefs(model: KimFilter, rows: Rows, kind: Kind) -> tuple[Array, Array, Array]:
    beliefs, shares = model.beliefs(rows, kind)

    def of_regime(family: StateSpace, beliefs: Belief) -> tuple[Array, Array]:
        _, _, loadings, noise, _ = family.system()
        views = jnp.vstack([np.eye(model.size), loadings])
        means, variances = jax.vmap(lambda belief: belief.margins(views))(beliefs)
        before = [(0, 0), (model.size, 0)]
        offsets = jnp.pad(family.output_at(rows.regressors).T, before)
        return means + offsets, variances + jnp.pad(noise[None], before)

    by_regime = jax.tree.map(lambda each: each.swapaxes(0, 1), beliefs)
    means, variances = model.each_regime(of_regime, by_regime)
    return means.swapaxes(0, 1), variances.swapaxes(0, 1), shares


def _table(
    means: ByRegime,
    variances: ByRegime,
    shares: Float[np.ndarray, "time regime"],
    levels: Sequence[float],
    data: Design,
    labels: pd.Index,
) -> pd.DataFrame:
    """Under each label, the mean and the quantiles of a mixture of normal distributions."""
    weights, deviations = shares[..., None], np.sqrt(variances.clip(0))
    mean = np.where(np.ptp(means, axis=1) == 0, means[:, 0], (weights * means).sum(1))
    spread = np.sqrt((weights * (deviations**2 + np.square(means - mean[:, None]))).sum(1))

    def cdf(scores: np.ndarray | float) -> np.ndarray:
        gaps = (mean + spread * scores)[:, None] - means
        with np.errstate(divide="ignore", invalid="ignore"):
            below = np.where(deviations > 0, scipy.special.ndtr(gaps / deviations), gaps >= 0)
        return (weights * below).sum(1)

    ones = np.ones(len(labels))
    scores = invert(cdf, levels, np.where(spread > 0, 0, np.nan), ones, ones == 0) if levels else []
    quantiles = [np.where(spread > 0, mean + spread * each, mean) for each in scores]
    names = ["mean", *map(quantile_name, levels)]
    values = np.stack([mean, *quantiles], 2).reshape(len(mean), -1)
    return pd.DataFrame(values, data.index, pd.MultiIndex.from_product([labels, names]))
