"""The values of netCDF variables as columns of a table."""

import numpy as np
import pandas as pd

from .._interpret._numbers import distinct_texts


def stripped_texts(column: pd.Series) -> pd.Series:
    """Text without its padding, and None where nothing else is left."""
    codes, texts = distinct_texts(column)
    return pd.Series(
        np.array([text.strip() or None for text in texts], object)[codes]
    ).infer_objects()
