"""Long files: the peak memory of a fit, and how its time grows with the rows.

    python -m tests.benchmarks.long_data [--rows 10000000] [--formats parquet csv]

Each fit runs in a process of its own, after a small fit that takes imports and compilation out of
the time. The files are written to a temporary folder: at full size the CSV takes about 2 GB.
Exits with 1 if a target is missed.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
from scipy.signal import lfilter

import cvxdag as cd
from cvxdag.data import Design, read
from tests.benchmarks.measuring import apart, peak_bytes, timed

SERIES, LAGS = 20, 2
MOST_BYTES, MOST_RATIO = 1e9, 12
WRITERS = {"parquet": pyarrow.parquet.ParquetWriter, "csv": pyarrow.csv.CSVWriter}


def write(path, rows):
    """Write a counter and a chain of autoregressive series, a part at a time."""
    rng = np.random.default_rng(0)
    mixing = np.linalg.inv(np.eye(SERIES) - 0.5 * np.eye(SERIES, k=1))
    schema = pa.schema([("t", pa.int64()), *((f"s{j}", pa.float64()) for j in range(SERIES))])
    state = np.zeros((1, SERIES))
    with WRITERS[path.suffix[1:]](path, schema) as writer:
        for start in range(0, rows, 500_000):
            t = np.arange(start, min(rows, start + 500_000))
            shocks = rng.normal(size=(len(t), SERIES)) @ mixing
            X, state = lfilter([1], [1, -0.4], shocks, axis=0, zi=state)
            writer.write_table(pa.table([t, *X.round(6).T], schema=schema))


def fit(path, design_only):
    return Design(read(path), LAGS) if design_only else cd.learn(path, lags=LAGS)


def measure(warm_up, path, design_only):
    timed(fit, warm_up, design_only)
    seconds = timed(fit, path, design_only)[0]
    return {"seconds": seconds, "bytes": peak_bytes()}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--formats", nargs="+", choices=WRITERS, default=list(WRITERS))
    parser.add_argument("--design-only", action="store_true", help="stop at the Gram matrix")
    options = parser.parse_args()

    print("| format | rows | file, GB | seconds | peak, GB |\n|---|---|---|---|---|")
    verdicts = []
    for form in options.formats:
        runs = []
        with tempfile.TemporaryDirectory() as folder:
            warm_up, path = Path(folder, f"small.{form}"), Path(folder, f"long.{form}")
            write(warm_up, 2000)
            for rows in (options.rows // 10, options.rows):
                write(path, rows)
                runs.append(run := apart(measure, warm_up, path, options.design_only))
                print(
                    f"| {form} | {rows:,} | {path.stat().st_size / 1e9:.2f} "
                    f"| {run['seconds']:.1f} | {run['bytes'] / 1e9:.2f} |",
                    flush=True,
                )
        peak, ratio = max(run["bytes"] for run in runs), runs[1]["seconds"] / runs[0]["seconds"]
        verdicts.append((f"{form}: peak {peak / 1e9:.2f} GB (target under 1)", peak < MOST_BYTES))
        verdicts.append(
            (f"{form}: time ratio {ratio:.1f} (target 12 at most)", ratio <= MOST_RATIO)
        )
    print()
    for text, met in verdicts:
        print(f"{text}: {'met' if met else 'MISSED'}")
    return int(not all(met for _, met in verdicts))


if __name__ == "__main__":
    sys.exit(main())
