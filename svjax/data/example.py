"""The series that ships with the package."""

from importlib import resources

import pandas as pd

from svjax.data.files import read_returns


def example_returns() -> pd.Series:
    """Daily percent log returns of the euro against the yen, 2015 to 2024.

    Source: the European Central Bank's euro foreign exchange reference rates.
    """
    with resources.as_file(resources.files("svjax.data") / "eurjpy.csv") as path:
        return read_returns(path, kind="prices")
