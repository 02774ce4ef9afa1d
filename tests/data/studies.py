"""Seeded panels and diaries as researchers keep them, and a judge of how one was read."""

import io
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cvxdag.data import read
from cvxdag.errors import InputError

NAMES = {
    "id": "id subject ppt Teilnehmer VP sujeto deelnemer uczestnik участник 被试 katılımcı code",
    "day": "day dayno studyday Tag jour día dag dzień день 天 gün giorno",
    "beep": "beep prompt ping Abfrage Messung toma piepje sygnał замер 次 ölçüm bip",
    "wave": "wave visit time round Welle ola vague meting fala волна 轮次 dalga",
    "year": "year Jahr année año jaar rok год 年 yıl anno",
    "date": "date sent Datum fecha giornata dzien дата 日期 tarih",
    "count": "obs nr laufend consecutivo volgnummer номер 序号",
    "trait": "group arm age sex Gruppe Alter edad sexo leeftijd płeć возраст 组别 bmi cohort",
    "series": "mood stress sleep Laune Angst ánimo sueño humeur slaap nastrój сон 情绪 kaygı pain",
}


@dataclass
class Study:
    """A table, and each person's (n, N) series in time order."""

    table: pd.DataFrame
    series: list
    people: list

    def read(self, **options):
        return read(io.StringIO(self.table.to_csv(index=False)), **options)

    def is_right(self, data):
        if sorted(data.names) != sorted(self.series):
            return False
        (block,) = data.blocks
        values = block.values[:, [data.names.index(name) for name in self.series]]
        found = np.split(values, np.flatnonzero(np.isinf(block.steps))[1:])
        return sorted(map(_key, found)) == sorted(map(_key, self.people))

    def verdict(self):
        """Return "right", "refused", "warned" if a warning's options set it right, or "silent"."""
        try:
            data = self.read()
        except InputError:
            return "refused"
        if self.is_right(data):
            return "right"
        for warning in data.warnings:
            for options in (warning.options, *({o.name: o.value} for o in warning.remedies)):
                try:
                    if self.is_right(self.read(**options)):
                        return "warned"
                except InputError:
                    continue
        return "silent"


def _key(values):
    return np.nan_to_num(values + 0.0, nan=99).round(3).tolist()


def _ids(rng, count):
    numbers = np.arange(count)
    kinds = [
        numbers + 1,
        numbers + rng.choice([0, 101, 1001, 2001]),
        np.sort(rng.choice(3 * count, count, replace=False)) + 1,
        rng.choice(90000, count, replace=False) + 10000,
        [f"P{number + 1:02}" for number in numbers],
        [f"u{number:x}" for number in rng.choice(2**30, count, replace=False)],
    ]
    return kinds[rng.integers(len(kinds))]


def _times(rng, kind):
    """Return a function that gives one person's time columns."""
    if kind == "panel":
        steps, unit = np.arange(rng.integers(4, 25)), rng.choice(["wave", "year", "date"])
        dates = pd.date_range("2015-01-01", periods=len(steps), freq="MS").astype(str)
        values = {"wave": steps + rng.integers(2), "year": steps + 1995, "date": dates}[unit]
        return lambda: {unit: values}
    days, beeps, form = rng.integers(4, 16), rng.integers(3, 9), rng.integers(5)
    day, beep = np.divmod(np.arange(days * beeps), beeps)

    def columns():
        start = np.datetime64("2023-04-01") + rng.integers(40)
        minutes = (1440 * day + 480 + 90 * beep + rng.integers(30, size=len(day))).astype("m8[m]")
        counters = {"day": day + 1, "beep": beep + 1}
        return [
            counters,
            counters,
            counters | {"count": np.arange(len(day)) + 1},
            {"date": (start + day).astype(str), "beep": beep + 1},
            counters | {"date": (start + minutes).astype(str)},
        ][form]

    return columns


def study(seed):
    rng = np.random.default_rng(seed)
    names = {role: rng.permutation(words.split()).tolist() for role, words in NAMES.items()}
    kind, count, N = rng.choice(["panel", "diary"]), rng.integers(5, 41), rng.integers(2, 6)
    times, series = _times(rng, kind), names["series"][:N]
    traits = [
        rng.permutation(np.arange(count) % 2),
        1 + (np.arange(count) >= count / 2),
        rng.integers(18, 70, count),
        rng.normal(24, 3, count).round(1),
        rng.permutation(np.resize(["control", "treated"], count)),
    ]
    traits = {names["trait"][k]: traits[k] for k in rng.permutation(5)[: rng.integers(4)]}
    own, spread, skipped = rng.uniform(0.2, 0.7), rng.choice([0, 0.5, 1.5]), rng.choice([0, 0.2])
    rated, blank = rng.random(2) < 0.3
    frames = []
    for number, person in enumerate(_ids(rng, count)):
        frame = pd.DataFrame({names[role][0]: values for role, values in times().items()})
        x = rng.normal(size=(len(frame), N))
        for t in range(1, len(x)):
            x[t] += own * x[t - 1]
        x += spread * rng.normal(size=N)
        frame[series] = np.clip(x + 4, 1, 7).round() if rated else x.round(3)
        frame = frame.assign(
            **{names["id"][0]: person}, **{k: v[number] for k, v in traits.items()}
        )
        missed = (rng.random(len(frame)) < skipped) & (np.arange(len(frame)) > 0)
        frame.loc[missed, series] = np.nan
        frames.append(frame if blank else frame[~missed])
    table = pd.concat(frames)
    if kind == "panel" and rng.random() < 0.25:
        table = table.sort_index(kind="stable")
    people = [frame[series].to_numpy(float) for frame in frames]
    return Study(table[rng.permutation(table.columns)], series, people)
