"""The forecaster of a trained network. It runs on NumPy, so a forecast compiles nothing."""

from dataclasses import dataclass, replace

import numpy as np

from jaxhmm.data.design import Design
from jaxhmm.direct.distribution import Normals, StudentMixture
from jaxhmm.direct.layout import Layout
from jaxhmm.direct.network import pooled
from jaxhmm.direct.panel import Ahead, Origins, Panel
from jaxhmm.direct.training import Trained
from jaxhmm.direct.windowed import BLOCK, WindowForecaster
from jaxhmm.direct.windows import windows_at
from jaxhmm.forecasting.predictor import Predictor, Sampling
from jaxhmm.support.messages import DataWarning, warn


@dataclass(frozen=True, eq=False)
class NetworkForecaster(WindowForecaster):
    layout: Layout
    trained: Trained
    training: Design
    appended: Design | None = None  # `training` with later rows. It is then the default data.
    leaves_far_steps: bool = False

    @property
    def reach(self) -> int | None:
        return None if self.leaves_far_steps else self.layout.horizon

    def among_others(self) -> Predictor:
        return replace(self, leaves_far_steps=True)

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
        size, parts = max(BLOCK // self.layout.horizon, 16), []
        for chosen in (slice(begin, begin + size) for begin in range(0, len(origins.rows), size)):
            known = ahead and Ahead(*(each[:, : self.layout.horizon, chosen] for each in ahead))
            features, base, unit, n_values = windows_at(
                panel, origins.part(chosen), float, known, cleans=True
            )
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
        return StudentMixture(
            *whole.swapaxes(2, 3).reshape(3, whole.shape[1], -1),
            is_bounded=panel.is_bounded(origins).repeat(whole.shape[2]),
            degrees=calibration.degrees,
            n_regimes=networks.gate.bias.shape[1],
            sampling=sampling,
            kinds=self.support,
        )
