"""Tables as the arrays that peers take."""

import numpy as np
import pandas as pd

Moments = tuple[np.ndarray, np.ndarray]


def factors(X: pd.DataFrame) -> list[str]:
    return list(X.select_dtypes("category"))


def _unit(X: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """`table` with each numeric column scaled by its range in X."""
    numeric = X.drop(columns=factors(X))
    scaled = (table[numeric.columns] - numeric.min()) / (numeric.max() - numeric.min()).replace(0, 1)
    return table.assign(**{name: scaled[name] for name in scaled})


def coded(X: pd.DataFrame, table: pd.DataFrame) -> np.ndarray:
    """Numeric columns on the unit range of X, and factors as level codes from 0."""
    return _unit(X, table).assign(**{name: table[name].cat.codes for name in factors(X)}).to_numpy(float, copy=True)


def one_hot(X: pd.DataFrame, table: pd.DataFrame) -> np.ndarray:
    """Numeric columns on the unit range of X, and a column for each level."""
    return pd.get_dummies(_unit(X, table)).to_numpy(float, copy=True)
