"""The forecaster of a trained network. It runs on NumPy, so a forecast compiles nothing."""

from dataclasses import dataclass

import numpy as np

from jaxhmm.automatic.distribution import Normals, StudentMixture
from jaxhmm.automatic.format3.base import ROWS, LaidOut
from jaxhmm.automatic.format3.layout import Layout
from jaxhmm.automatic.format3.network import Trained, pooled
from jaxhmm.automatic.format3.panel import Ahead, Origins, Panel
from jaxhmm.automatic.format3.windows import windows_at
from jaxhmm.data.design import Design
from jaxhmm.forecasting.predictor import Predictor, Sampling
from jaxhmm.support.messages import DataWarning, warn


@dataclass(frozen=True, eq=False)
class Networks(LaidOut):
    layout: Layout
    trained: Trained
    training: Design
    appended: Design | None = None  # `training` with later rows. It is then the default data.
    leaves_far_steps: bool = False

    @property
    def horizon(self) -> int | None:
        return self.layout.horizon

    def with_regimes(self) -> Predictor:
        return self

    def correlated(self, normals: Normals) -> Normals:
        """Among other models it may be asked for steps beyond its horizon, where it has no draws."""
        steps = min(normals.shape[1], self.layout.horizon)
        root = np.linalg.cholesky(self.trained.calibration.correlation[:steps, :steps])
        return np.concatenate([root @ normals[:, :steps], normals[:, steps:]], 1)

    def check_origins(self, panel: Panel, ends: Origins) -> None:
        if not self.layout.steady:
            return
        low, high = np.nanmin(self.training.targets), np.nanmax(self.training.targets)
        values = panel.targets(ends, -self.layout.lags, 0)
        if (2 * ((values < low) | (values > high)).sum(0) > np.isfinite(values).sum(0)).any():
            warn(
                f"The network has learnt from one series that kept between {low:g} and {high:g}, but most "
                "of the latest values lie outside that range. Fit it again, with these rows.",
                DataWarning,
            )

    def predicted(
        self, panel: Panel, origins: Origins, ahead: Ahead | None, steps: slice, sampling: Sampling
    ) -> StudentMixture:
        networks, calibration = self.trained[:2]
        size, parts = max(ROWS // self.layout.horizon, 16), []
        for chosen in (slice(begin, begin + size) for begin in range(0, len(origins.rows), size)):
            known = ahead and Ahead(*(each[:, : self.layout.horizon, chosen] for each in ahead))
            features, base, unit, n_values = windows_at(panel, origins.part(chosen), float, known)
            log_shares, locations, log_scales = (
                each[calibration.order] for each in pooled(networks, features)
            )
            scales = unit * calibration.factors(n_values) * np.exp(log_scales)
            each = np.broadcast_arrays(np.exp(log_shares)[:, None], base + unit * locations, scales)
            beyond = [(0, 0), (0, 0), (0, max(steps.stop - self.layout.horizon, 0)), (0, 0)]
            each = np.pad(each, beyond, "edge")
            each[1, :, self.layout.horizon :] = np.nan
            parts.append(each[:, :, steps])
        whole = np.concatenate(parts, 3)
        shares, locations, scales = whole.swapaxes(2, 3).reshape(3, whole.shape[1], -1)
        return StudentMixture(
            shares,
            locations,
            scales,
            self.kinds_at(panel, origins, whole.shape[2]),
            calibration.degrees,
            networks.gate.bias.shape[1],
            sampling,
            self.support,
        )
