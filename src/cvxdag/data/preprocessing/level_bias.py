"""Nickell's bias: what removing the level of short recordings does to the lagged weights.

A recording's mean holds its own noise, so once the mean is removed the lags correlate with the
noise. With Ψ_h the responses and Σ the noise of the reduced form, the cross moment at lag p falls
by ``Σ_h c_{h+p} Ψ_h Σ``, where c_m counts the pairs of windows m steps apart, each divided by the
length of its recording. Adding that back, and solving again until nothing changes, gives an
estimate that is consistent however short the recordings are: the bias-corrected method of moments.
"""

import numpy as np

from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.findings import Finding, Option, Part
from cvxdag.data.panel import SHORT, centre_within

_ROUNDS, _MOST_REGRESSORS = 200, 600
# A correction beyond this size has a sampling error of its own that is worth a warning.
_LARGE = 0.25


def _pair_shares(times: Floats, sizes: Ints) -> Floats:
    """Return c_m for m from 0, as shares of all the windows."""
    recording, reach = np.repeat(np.arange(len(sizes)), sizes), 2 * SHORT
    steps = np.round(times).astype(np.int64) + reach * recording
    each = 1 / (len(times) * sizes[recording])
    return np.trim_zeros(np.array([each @ np.isin(steps + m, steps) for m in range(reach)]), "b")


def _lost_moments(slopes: Floats, noise: Floats, shares: Floats) -> Floats:
    """Return what the cross moments (N·P, N) lose under the reduced form `slopes` (N·P, N)."""
    N, P = len(noise), len(slopes) // len(noise)
    lost, recent = np.zeros((P, N, N)), np.vstack([noise, np.zeros((len(slopes) - N, N))])
    shares = np.append(shares, np.zeros(P))
    for h in range(len(shares) - P - 1):
        lost += shares[h + 1 : h + P + 1, None, None] * recent[:N]
        recent = np.vstack([slopes.T @ recent, recent[:-N]])
    return lost.reshape(-1, N)


@np.errstate(all="ignore")
def _unbiased(within: Floats, times: Floats, sizes: Ints, N: int) -> tuple[Floats, float] | None:
    """Return windows whose regression has no bias, and its largest change to an own weight."""
    T, spread = len(within), within.std(axis=0)
    if within.shape[1] > min(_MOST_REGRESSORS, (T - len(sizes)) / 2) or not spread.all():
        return None
    now, past = np.hsplit(within / np.tile(spread[:N], len(spread) // N), [N])
    moments, shares = past.T @ past / T, _pair_shares(times, sizes)
    inverse = np.linalg.pinv(moments, hermitian=True)
    slopes = biased = inverse @ past.T @ now / T
    residuals = now - past @ biased
    least = residuals.T @ residuals / T
    for _ in range(_ROUNDS):
        noise = (least + (slopes - biased).T @ moments @ (slopes - biased)) * T / (T - len(sizes))
        slopes, before = biased + inverse @ _lost_moments(slopes, noise, shares), slopes
        if not (change := np.abs(slopes - before).max()) > 1e-8:
            break
    values, vectors = np.linalg.eigh(least)
    if not change <= 1e-8 or values[0] <= 1e-12 * values[-1]:
        return None
    # The residuals stay orthogonal to the lags, and take the covariance that the noise has.
    whitening = vectors / np.sqrt(values) @ vectors.T
    sizes_of, axes = np.linalg.eigh(whitening @ noise @ whitening)
    growth = whitening @ (axes * np.sqrt(sizes_of) @ axes.T) @ np.linalg.inv(whitening)
    now = (past @ slopes + residuals @ growth) * spread[:N]
    return np.hstack([now, within[:, N:]]), float(np.abs(np.diag(slopes - biased)).max())


def without_level_bias(
    windows: Floats, times: Floats, sizes: Ints, N: int
) -> tuple[Floats | None, Finding, bool]:
    """Return windows (T, D) without the bias or else None, a finding, and whether it is a warning.

    `times` (T,) are the windows' steps, and `sizes` (K,) their number in each recording.
    """
    centre_within(windows, sizes)
    length = len(windows) / len(sizes)
    cause = f"removing the level of short recordings ({length:.3g} windows on average) biases "
    if found := _unbiased(windows, times, sizes, N):
        text = f"lagged weights (Nickell's bias). That was corrected, by up to {found[1]:.2f}."
        if found[1] <= _LARGE:
            return found[0], Finding.of("level bias", (), cause.capitalize(), text), False
        text += (
            " So large a correction is itself uncertain: a series' effect on itself may be off by "
            "0.1 or more, which its standard error leaves out. More waves or recordings help."
        )
        return found[0], Finding.of("level bias", (), cause, text), True
    text = (
        f"each series' effect on itself downward, by about {min(1.5 / length, 1):.2f} (Nickell's "
        "bias), and these data are too few or too persistent to correct it. Use longer "
        "recordings"
    )
    fewer: list[Part] = [" or ", Option(lags=1)] if windows.shape[1] > 2 * N else []
    keep: list[Part] = [", or keep the levels, which biases it upward, with ", Option(levels=False)]
    return None, Finding.of("level bias", (), cause, text, *fewer, *keep), True
