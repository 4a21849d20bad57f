import warnings

import numpy as np

import svjax

SHORT = {"warmup": 40, "draws": 30}


def quietly(function, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", svjax.FitWarning)
        return function(*args, **options)


def frame_of(returns):
    """Three series with different starts, ends and gaps."""
    frame = returns.to_frame("whole").assign(late=2 * returns[::-1].to_numpy(), early=returns / 3)
    frame.iloc[:120, 1], frame.iloc[300:, 2], frame.iloc[50:60, 2] = np.nan, np.nan, np.nan
    return frame


def assert_same(first, second, tolerance=0.0):
    for name, draws in first.draws.items():
        np.testing.assert_allclose(second.draws[name], draws, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(second.daily, first.daily, rtol=100 * tolerance)
