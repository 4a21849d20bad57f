import json
from pathlib import Path

import pandas as pd
import pytest

import svjax
from svjax.cli import main


@pytest.fixture(autouse=True)
def files(returns, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    returns.rename("return").to_csv("returns.csv")
    pd.DataFrame(
        {"return": returns, "oil": returns.shift(fill_value=0), "rv": returns**2 / 1e4 + 1e-6}
    ).to_csv("wide.csv")


def test_saved_fits_are_compared_and_forecast(basic_fit):
    basic_fit.save("=sv.nc")
    assert main(["compare", "=sv.nc", "--no-dic", "--csv", "table.csv", "--json", "table.json"]) == 0
    assert pd.read_csv("table.csv")["model"].tolist() == ["'=sv.nc"]
    assert json.loads(Path("table.json").read_text())[0]["probability"] == 1
    assert main(["forecast", "=sv.nc", "--horizon", "3", "--levels", "0.025", "--csv", "risk.csv"]) == 0
    assert pd.read_csv("risk.csv")["var_0.025"].tolist() == pytest.approx(
        basic_fit.forecast(3).value_at_risk(0.025).tolist()
    )


def test_backtest_writes_csv_and_json(returns):
    run = [
        "--start",
        "2016-11-01",
        "--warmup",
        "30",
        "--draws",
        "30",
        "--csv",
        "days.csv",
        "--json",
        "days.json",
    ]
    assert main(["backtest", "returns.csv", *run]) == 0
    table, plain = pd.read_csv("days.csv", index_col="date"), json.loads(Path("days.json").read_text())
    assert table["realized"].tolist() == pytest.approx(returns["2016-11-01":].tolist())
    assert (
        plain["scores"]["log_score"] == pytest.approx(table["log_score"].mean()) and len(plain["tests"]) == 2
    )


def test_flags_reach_the_model_and_its_data(monkeypatch):
    def record(model, **options):
        calls.append((model, options))
        raise KeyboardInterrupt

    monkeypatch.setattr(svjax, "fit", record)
    calls, data = [], ["fit", "wide.csv", "--column", "return", "--x", "oil"]
    main(
        [
            *data,
            "--after-closure",
            "--arma",
            "1",
            "0",
            "--measurement",
            "realized",
            "--measured",
            "rv",
            "--measured-scale",
            "1e4",
        ]
    )
    main([*data, "--model", "gjr", "--errors", "t", "--start-variance", "2"])
    (sv, options), (garch, _) = calls
    assert sv == svjax.SV(arma=(1, 0), measurement="realized") and garch == svjax.GARCH(
        kind="gjr", errors="t", start_variance=2
    )
    assert list(options["x"]) == ["oil"] and options["w"].name == "after_closure"
    assert options["measured"]["rv"].to_numpy() == pytest.approx(options["y"].to_numpy() ** 2 + 0.01)


@pytest.mark.usefixtures("no_compiling")
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "returns.csv", "--model", "garch", "--leverage"], "would ignore --leverage"),
        (["forecast", "wide.csv", "--column", "return", "--x", "oil"], "needs --future"),
        (["forecast", "returns.csv", "--levels", "0.99"], "such as 0.01"),
        (["backtest", "returns.csv", "--start", "5000"], "start must leave"),
        (["backtest", "returns.csv", "--start", "soon"], "start must be"),
        (["compare", "returns.csv", "--sampler", "mixture"], "cannot take GARCH()"),
        (["compare", "returns.csv", "--csv", "returns.csv"], "different files"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(arguments, message, capsys):
    assert main(arguments) == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1
