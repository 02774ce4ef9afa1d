"""What the name of a column says of it. The patterns match `Columns.word`."""

import re

# The time itself, and what may be a counter.
TIME = re.compile(
    r"(.* )?(time|timestamp|date|datetime|epoch|unixtime|datum|zeit|fecha|tiempo|temps)( .*)?"
    r"|year|yr|jahr|ts|timestep|yyyymm(dd)?|日期|时间|日付|時間|дата|время"
)
COUNTER = re.compile(
    r"(t|n|k|i|index|idx|row|no|nr|obs|step|tick|sample|frame|period|iter|iteration|wave|elapsed"
    r"|(second|sec|minute|hour|day|week|month|quarter)s?|ms)( (s|ms|sec|min|h|no|number|index))?"
)

# The parts of a year, a month, a day and an hour.
MONTH = re.compile(r"month|mon|mo|mth|mm|monat|mois|mes")
DAY = re.compile(r"day|dy|dd|da|dom|tag|jour|dia")
HOUR = re.compile(r"(.* )?(hour|hr|hh|he|hb|stunde|heure|hora|ora|uur)( .*)?")
MINUTE = re.compile(r"minute|min|mn|mi|mm")
PART = re.compile(
    r"(.* )?(period|interval|slot|beep|prompt|occasion|wave|step|tick|frame|season|half|semester"
    r"|quarter|qtr|week|wk|doy|weekday|second|sec|hhmm|hhmmss|tod|uhrzeit|clock)( ?(no|nr|number))?"
    r"|t"
)

# Columns that tell rows apart: repeats of one experiment, things observed, and different series.
REPEAT = re.compile(
    r"(recording|subject|subj|participant|patient|session|trial|run|episode|entity"
    r"|replicate|experiment|individual|person|segment|trajectory)( ?(id|no|nr|number))?"
)
ID = re.compile(rf"(.* )?id|{REPEAT.pattern}")
PLACE = re.compile(
    r"(site|station|store|shop|country|state|region|county|city|zone|firm|company|unit|group"
    r"|sensor|device|machine|plant|household|user|customer|product|item)( ?(code|no|nr|number))?"
)
SERIES = re.compile(
    r"(series|variable|var|indicator|metric|measure|parameter|pollutant|signal|channel|feature"
    r"|ticker|symbol)( ?(id|code|name))?|unique id"
)
# Names that say how a series was measured, and leave it to the file to say which series it is.
MEASURE = re.compile(
    r"(adj |adjusted )?(open|high|low|close|last|volume|vol|price|value|return|change|vwap|bid|ask"
    r"|dividends|stock splits|close last|obs value)"
)


def is_part_of_time(word: str) -> bool:
    """Say whether a name is one for a place inside a longer unit of time."""
    return any(kind.fullmatch(word) for kind in (TIME, MONTH, DAY, HOUR, MINUTE, PART))


def is_label(word: str) -> bool:
    """Say whether a name is one for what tells recordings or series apart."""
    return any(kind.fullmatch(word) for kind in (ID, PLACE, SERIES))
