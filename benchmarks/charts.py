"""Draw the chart that leads each page of benchmarks, from that page's tables. `make figures` runs it."""

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.report import DOCS, table_of

OURS, OTHERS = ["#1f5fa8", "#6fa8dc"], ["#d98032", "#999999"]


def save(ax, name, label):
    ax.set(xlabel=label, ylabel="")
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    ax.figure.set_layout_engine("constrained")
    ax.figure.savefig(DOCS / "figures" / f"{name}.png", dpi=110, metadata={"Software": None})


def accuracy():
    rows = table_of("direct losses").set_index("Set")
    losses = rows[~rows.index.str.contains("highest")].replace("", np.nan).astype(float)
    shares = losses[["autofit", "Each series alone", "Chronos-2", "AutoETS"]].div(
        losses["Seasonal naive"], axis=0
    )
    ax = shares.plot.barh(color=OURS + OTHERS, width=0.8, figsize=(8, 4.5))
    ax.axvline(1, color="black", linewidth=0.8)
    ax.legend(frameon=False)
    save(ax, "accuracy", "Loss over that of the seasonal naive forecast (lower is better)")


def speed():
    jobs = {
        "first jobs": {"A first study, cold": "Two small fits, beside statsmodels"},
        "waits": {"144 monthly rows": "A first forecast, beside statsforecast"},
        "large jobs": {
            "12 regimes": "12 regimes, beside hmmlearn",
            "32 regimes": "32 regimes, beside hmmlearn",
            "2,000 series": "2,000 series, beside statsmodels",
        },
    }
    ratios = {}
    for name, titles in jobs.items():
        rows = table_of(name)
        for start, title in titles.items():
            ratios[title] = float(rows[rows["Job"].str.startswith(start)]["Ratio"].iloc[0])
    values, ax = np.array([*ratios.values()]), plt.subplots(figsize=(8, 2.8))[1]
    bars = ax.barh(list(ratios), values - 1, left=1, color=np.where(values < 1, OURS[0], OTHERS[0]))
    ax.bar_label(bars, [f"{value:g}" for value in values], padding=4)
    ax.set(xscale="log", xlim=(0.03, 4))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.axvline(1, color="black", linewidth=0.8)
    save(ax, "speed", "Our time over the peer's, compiling included (lower is faster)")


def published():
    rows = table_of("annealing").set_index("Method")[["Best MSE", "Thesis, best"]]
    errors = rows.astype(float).set_axis(["jaxhmm", "Rynkiewicz (2000)"], axis=1)
    ax = errors.plot.barh(color=[OURS[0], OTHERS[1]], width=0.8, figsize=(8, 3.6))
    ax.legend(frameon=False)
    save(ax, "published", "Best mean squared error of a network on sin(1/x), from ten starts")


if __name__ == "__main__":
    for chart in accuracy, speed, published:
        chart()
