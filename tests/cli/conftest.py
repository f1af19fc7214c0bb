import numpy as np
import pandas as pd
import pytest

from jaxhmm import cli
from tests.examples import switching_series


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(cli.cache, "keep_compilations", lambda: None)
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(
        {"=level": switching_series(), "x": np.random.default_rng(1).normal(size=250)}
    )
    table.set_axis(pd.date_range("2020", periods=250, name="day")).to_csv("data.csv")

    def run(command):
        try:
            status = cli.main(command.split())
        except SystemExit as exit:
            status = exit.code
        return status, *capsys.readouterr()

    return run
