"""It replaces a file of retail sales by hierarchicalforecast's totals: MinT with shrinkage, on AutoETS."""

import sys

import pandas as pd
from hierarchicalforecast.core import HierarchicalReconciliation
from hierarchicalforecast.methods import MinTrace
from hierarchicalforecast.utils import aggregate
from statsforecast import StatsForecast
from statsforecast.models import AutoETS

BANDS, MODEL = [20, 40, 60, 80], "AutoETS/MinTrace_method-mint_shrink"

if __name__ == "__main__":
    sales = pd.read_csv(sys.argv[1], parse_dates=["month"]).assign(Nation="all")
    levels = [["Nation"], ["Nation", "State"], ["Nation", "State", "Industry"]]
    series, sums, tags = aggregate(sales.rename(columns={"month": "ds", "Turnover": "y"}), levels)
    models = StatsForecast([AutoETS(season_length=12)], freq="MS")
    base = models.forecast(df=series, h=12, fitted=True, level=BANDS)
    found = HierarchicalReconciliation([MinTrace("mint_shrink")]).reconcile(
        Y_hat_df=base, S_df=sums, tags=tags, Y_df=models.forecast_fitted_values(), level=BANDS
    )
    found = found[found["unique_id"].str.count("/") < 2]
    columns = {"State": found["unique_id"].str.split("/").str[-1], "month": found["ds"]}
    columns |= {f"q{0.5 - band / 200:.1f}": found[f"{MODEL}-lo-{band}"] for band in BANDS[::-1]}
    columns |= {"q0.5": found[MODEL]}
    columns |= {f"q{0.5 + band / 200:.1f}": found[f"{MODEL}-hi-{band}"] for band in BANDS}
    pd.DataFrame(columns).to_csv(sys.argv[1], index=False)
