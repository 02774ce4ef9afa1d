"""Small series with a known graph, written out step by step, and ways to read a result."""

import warnings

import numpy as np
import pandas as pd

import cvxdag as cd


def noise(rows, names="xy", seed=0):
    """Return independent unit noise, with a column for each letter."""
    values = np.random.default_rng(seed).standard_normal((rows, len(names)))
    return pd.DataFrame(values, columns=list(names))


def process(effects, rows, names="xy", seed=0):
    """Run ``{(cause, effect, lag): weight}``. Instantaneous edges must follow `names`."""
    values = noise(rows + 50, names, seed).to_numpy(copy=True)
    edges = sorted((names.index(e), names.index(c), lag, w) for (c, e, lag), w in effects.items())
    for t in range(10, len(values)):
        for effect, cause, lag, weight in edges:
            values[t, effect] += weight * values[t - lag, cause]
    return pd.DataFrame(values[50:], columns=list(names))


def fit(data, lags=1, **settings):
    """Call `learn`, and check that it raises exactly the warnings that its result keeps."""
    settings.setdefault("backend", cd.Multipliers(effort=0.05))
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        result = cd.learn(data, lags, **settings)
    assert [(w.category, str(w.message)) for w in raised] == [
        (cd.FitWarning, text) for text in result.warnings
    ]
    return result


def weights(result):
    """Return the reported graph as ``{(cause, effect, lag): weight}``."""
    return {(e.cause, e.effect, e.lag): e.weight for e in result.edges().itertuples()}


def warning(result, words):
    """Return the warning that holds some words, or an empty text."""
    return next((text for text in result.warnings if words in text), "")
