"""Whether a model is stable: exactly for linear regimes, or by the condition of Rynkiewicz (2000, 8.1.3)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Float

from jaxhmm.models.experts.linear import is_linear
from jaxhmm.models.experts.mlp import slope_far_out
from jaxhmm.models.families.traits import has_constant_noise, is_bounded
from jaxhmm.models.linear_form import as_companions, mean_square_radius
from jaxhmm.models.switching import Switching
from jaxhmm.models.transitions.base import varies_in_time
from jaxhmm.support.messages import as_python

# Up to so many lags of all the targets, the exact radius takes no noticeable time.
MAX_LAGS = 48
# Beyond so many, it would take minutes.
LIMIT = 2000
# The search for a quadratic norm updates at most so many entries. Any norm gives a valid bound.
MOST_UPDATES = 1 << 26


@dataclass(frozen=True, eq=False)
class Stability:
    """`stable` means that `radius < 1`, and that the noise has the moment that was asked for.

    If it `is_exact`, that is necessary and sufficient, and otherwise only sufficient. `growth[k]` bounds the
    factor by which regime k can stretch a large vector of lags.
    """

    stable: bool
    radius: float
    growth: Float[np.ndarray, " regime"]
    is_exact: bool = False


def stability(model: Switching, moment: float) -> Stability:
    """The spectral radius of `transition[i, j] * growth[j] ** moment`, in the best of a few norms."""
    if varies_in_time(model.chain):
        raise ValueError("The stability condition needs a constant transition matrix.")
    if model.has_memory or not model.states.is_markov:
        raise ValueError(
            "The stability condition is not for a model with a memory, such as garch or dwell."
        )
    if not 1 <= moment < np.inf:
        raise ValueError(f"moment must be 1 or more, and finite, not {as_python(moment)!r}.")
    targets, lags = model.regimes[0].count_targets(), model.lags or ()
    if (size := targets * max(lags, default=0)) > LIMIT:
        raise ValueError(
            f"The longest lag times the number of targets is {size:,}, and stability takes up to {LIMIT:,}."
        )
    slopes = [_slope(regime, targets, lags) for regime in model.regimes]
    best = Stability(False, np.inf, np.full(len(slopes), np.inf))
    for growth in _growths(slopes, targets, np.asarray(model.transition)):
        with np.errstate(over="ignore"):
            stretch = np.nan_to_num(growth**moment, posinf=1e300)
        radius = np.abs(np.linalg.eigvals(model.transition * stretch)).max()
        if radius < best.radius:
            best = Stability(bool(radius < 1), float(radius), growth)
    if moment == 2 and (exact := exact_radius(model)) is not None:
        best = Stability(exact < 1, exact, best.growth, True)
    has_moment = all(np.all(getattr(regime, "dof", np.inf) > moment) for regime in model.regimes)
    return replace(best, stable=best.stable and has_moment)


def exact_radius(model: Switching, most: float = np.inf) -> float | None:
    """The mean-square radius, if the regimes are linear with constant noise, in at `most` so many lags."""
    targets, lags = model.regimes[0].count_targets(), model.lags or ()
    is_plain = all(is_linear(r.expert) and has_constant_noise(r) for r in model.regimes)
    if (
        not is_plain
        or not model.states.is_markov
        or varies_in_time(model.chain)
        or targets * max([0, *lags]) > most
    ):
        return None
    slopes = np.array([_slope(regime, targets, lags)[0] for regime in model.regimes])
    return mean_square_radius(slopes, np.asarray(model.transition))


def _slope(regime: Any, targets: int, lags: tuple[int, ...]) -> tuple[np.ndarray, bool]:
    """The expert's slope far from the origin, one block per lag; or, if not exact, a bound on it."""
    slope, found = np.zeros((targets, max(lags, default=1), targets)), slope_far_out(regime.expert)
    if not lags or is_bounded(regime, found is not None and not found[0].any()):
        return slope.reshape(targets, -1), True
    if found is None or not has_constant_noise(regime):
        raise ValueError(
            f"The stability condition needs noise of constant size around a built-in expert, or a "
            f"bounded one; this {type(regime).__name__} regime is neither."
        )
    total, exact = found
    slope[:, np.array(lags) - 1] = total[:, : len(lags) * targets].reshape(targets, -1, targets)
    return slope.reshape(targets, -1), exact


def _growths(slopes: list[tuple[np.ndarray, bool]], targets: int, transition: np.ndarray) -> Any:
    """Each regime's growth under one norm after another. The theorem allows any common norm."""
    size = slopes[0][0].shape[1]
    rows = np.array([slope for slope, _ in slopes])
    # Weighted maxima, which discount the older lags.
    for discount in np.geomspace(1e-3, 1.5, 200):
        with np.errstate(over="ignore"):
            weights = (discount ** (np.arange(size) // targets)).clip(1e-150, 1e150)
        of_shift = (weights[targets:] / weights[:-targets]).max(initial=0)
        yield (np.abs(rows) @ (1 / weights)).max(1).clip(of_shift)
    if not all(exact for _, exact in slopes):
        return
    # Quadratic norms from a Lyapunov equation, which are sharp for a single linear regime.
    shares = np.linalg.matrix_power((transition + np.eye(len(transition))) / 2, 1024).mean(0)
    companions = as_companions(rows)
    sparse = [scipy.sparse.csr_array(each.T) if size > MAX_LAGS else each.T for each in companions]
    for slack in (1e-3, 1e-2, 0.1):
        metric = np.eye(size)
        for _ in range(min(3000 if slack < 0.01 else 300, MOST_UPDATES // companions.size)):
            stretched = sum(w * (c @ (c @ metric).T) for w, c in zip(shares, sparse, strict=True))
            metric = (
                metric + stretched / max(np.trace(stretched), 1e-300)
            ) / 2 + slack**2 * np.eye(size) / size
        root = np.linalg.cholesky(metric).T
        moved = root @ companions @ np.linalg.inv(root)
        yield np.sqrt(np.linalg.eigvalsh(moved @ moved.mT)[:, -1])
