"""Plain twins of the data layer, written with loops."""

import io

import numpy as np
import pandas as pd


def windows(segments, P):
    """Return the complete windows, the label of each one's run, and how many were lost."""
    rows, runs, lost, run = [], [], 0, -1
    for segment in segments:
        follows = False
        for t in range(P, len(segment)):
            window = np.concatenate([segment[t - p] for p in range(P + 1)])
            if np.isnan(window).any():
                lost, follows = lost + 1, False
                continue
            run += not follows
            follows = True
            rows.append(window)
            runs.append(run)
    return np.array(rows), np.array(runs), lost


def values(dataset):
    return np.vstack(list(dataset.segments()))


def lengths(dataset):
    return [len(segment) for segment in dataset.segments()]


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def said(dataset, words):
    return any(words in note for note in dataset.notes)


def assert_same_design(found, expected):
    assert (found.names, found.T, found.dropped) == (expected.names, expected.T, expected.dropped)
    np.testing.assert_allclose(found.gram, expected.gram, rtol=1e-9, atol=1e-10)
    np.testing.assert_allclose(found.mean, expected.mean, atol=1e-10)
    np.testing.assert_allclose(found.tail, expected.tail, atol=1e-10)
    np.testing.assert_allclose(found.rows(), expected.rows(), atol=1e-9)
    np.testing.assert_array_equal(found.stretch(), expected.stretch())


def pair(rows):
    """Two series, x and y, with few enough digits to survive any file."""
    return pd.DataFrame(noise(rows, 2).round(3), columns=["x", "y"])


def led_by(frame, **columns):
    return pd.concat([pd.DataFrame(columns), frame.reset_index(drop=True)], axis=1)


def saved(frame, **options):
    return io.StringIO(frame.to_csv(**{"index": False} | options))


def codes(dataset):
    return [warning.code for warning in dataset.warnings]


def assert_holds(dataset, frame, sizes=None):
    """Assert that a dataset is this table, in one segment or in those of these sizes."""
    assert dataset.names == tuple(frame.columns)
    np.testing.assert_allclose(values(dataset), frame.to_numpy(float), rtol=1e-12)
    assert lengths(dataset) == (sizes or [len(frame)])
