"""One entry point for every kind of data."""

import os
from typing import Any

import numpy as np

from cvxdag.data.dataset import Dataset
from cvxdag.data.options import ReadOptions


def read(source: Any, **options: Any) -> Dataset:
    """Read an array, a DataFrame, a plain CSV file or a list of these."""
    ReadOptions.from_keywords(options)
    if isinstance(source, Dataset):
        return source
    several = isinstance(source, list | tuple) and any(
        isinstance(item, str | os.PathLike) or np.ndim(item) == 2 for item in source[:1]
    )
    parts = list(source) if several else [source]
    if isinstance(parts[0], str | os.PathLike):
        import pandas as pd

        parts = [pd.read_csv(part) for part in parts]
    names = list(parts[0].columns) if hasattr(parts[0], "columns") else None
    return Dataset.from_segments([part[names] if names else part for part in parts], names)
