import dataclasses
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import svjax
from svjax.data.series import Data
from svjax.priors import Normal

N = 500
INDEXES = [
    pd.RangeIndex(N),
    pd.bdate_range("2001-01-01", periods=N, name="day"),
    pd.date_range("2001-01-01 16:00", periods=N, tz="Asia/Tokyo"),
    pd.date_range("2001-01-01", periods=N, tz="+09:00"),
    pd.period_range("1900Q1", periods=N, freq="Q"),
    pd.Index(pd.date_range("2001", periods=N).date),
    pd.Index([f"日 {i}" for i in range(N)]),
    pd.MultiIndex.from_product([[1, 2], range(N // 2)], names=["a", "b"]),
]


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: str(index.dtype))
def test_a_saved_fit_comes_back_whole(basic_fit, tmp_path, index):
    fit = dataclasses.replace(
        basic_fit,
        model=svjax.SV(priors="omori").with_priors(mu=Normal(0, 2)),
        data=Data(basic_fit.y.set_axis(index).mask(np.arange(N) == 3)),
        daily=basic_fit.daily.set_axis(index),
        seed=2**62 + 1,
    )
    fit.save(tmp_path / "fit.nc")
    loaded = svjax.load(tmp_path / "fit.nc")
    pd.testing.assert_series_equal(loaded.y, fit.y)
    pd.testing.assert_frame_equal(loaded.volatility(), fit.volatility())
    np.testing.assert_equal((loaded.draws, loaded.sample_stats), (fit.draws, fit.sample_stats))
    assert (loaded.model, loaded.seed, loaded.sampler, repr(loaded)) == (
        fit.model,
        fit.seed,
        fit.sampler,
        repr(fit),
    )


def test_a_file_of_format_1_still_opens():
    fit = svjax.load(Path(__file__).with_name("format_1.nc"))
    assert fit.model == svjax.SV(leverage=True, priors="omori", fixed={"mu": -1.0})
    assert fit.draws["rho"].shape == (2, 20) and fit.paths.shape == (2, 20, 30) and fit.seed == 7
    pd.testing.assert_series_equal(fit.y, svjax.example_returns()[:30], check_index_type=False)
    np.testing.assert_allclose(fit.volatility()["mean"], np.exp(fit.paths / 2).mean(axis=(0, 1)), rtol=1e-5)


def test_a_failed_save_leaves_the_old_file(basic_fit, tmp_path, monkeypatch):
    def fail(_):
        yield b"half"
        raise OSError("disk full")

    (tmp_path / "fit.nc").write_bytes(b"old")
    monkeypatch.setattr("svjax.results.storage._sealed", fail)
    with pytest.raises(OSError, match="disk full"):
        basic_fit.save(tmp_path / "fit.nc")
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("fit.nc", b"old")]


def test_unreadable_files_are_refused(basic_fit, tmp_path):
    path = tmp_path / "fit.nc"
    with pytest.raises(svjax.InputError, match="no such file"):
        svjax.load(path)
    basic_fit.save(path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(svjax.InputError, match="version 99.*upgrade"):
        svjax.load(path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(svjax.InputError, match="damaged"):
        svjax.load(path)
    xr.Dataset({"a": ("x", [1])}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(svjax.InputError, match="not a fit"):
        svjax.load(path)


def test_arviz_reads_the_fit_and_the_file(basic_fit, tmp_path):
    import arviz

    basic_fit.save(tmp_path / "fit.nc")
    for data in (basic_fit.to_arviz(), arviz.from_netcdf(tmp_path / "fit.nc")):
        assert float(arviz.ess(data)["phi"]) == pytest.approx(basic_fit.summary().loc["phi", "ess_bulk"])
        assert data["sample_stats"]["diverging"].dtype == bool


def test_a_name_is_plotted_as_text(basic_fit, tmp_path):
    fit = dataclasses.replace(basic_fit, data=Data(basic_fit.y.rename(r"US$ \bad{ per A$")))
    figure = fit.plot(tmp_path / "plot.png")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    np.testing.assert_array_equal(figure.axes[1].lines[0].get_ydata(), fit.volatility()["median"])


def test_a_fit_of_format_2_opens_whole():
    fit = svjax.load(Path(__file__).with_name("format_2.nc"))
    assert fit.draws["phi"].mean() == pytest.approx(0.5143515915798005) and "stale prices" in fit.doubts()[0]
    assert fit.y.isna().sum() == (fit.data.unmasked == 0).sum() >= 20
