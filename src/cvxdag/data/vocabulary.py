"""Patterns for the names of time and id columns. They match `TableSchema.word`."""

import calendar
import re

# Names of a time column, and names of a column that may count steps.
TIME = re.compile(
    r"(.* )?(time|timestamp|date|datetime|epoch|unixtime|datum|zeit|fecha|tiempo|temps)( .*)?"
    r"|year|yr|jahr|ts|timestep|yyyymm(dd)?|日期|时间|日付|時間|дата|время"
)
COUNTER = re.compile(
    r"(t|n|k|i|index|idx|row|no|nr|obs|step|tick|sample|frame|period|iter|iteration|wave|elapsed"
    r"|(second|sec|minute|hour|day|week|month|quarter)s?|ms)( (s|ms|sec|min|h|no|number|index))?"
)

# The parts of a year, a month, a day and an hour.
MONTH = re.compile(r"month|mon|mo|mth|mnth|mm|monat|mois|mes")
DAY = re.compile(r"day|dy|dd|da|dom|tag|jour|dia")
HOUR = re.compile(r"(.* )?(hour|hr|hh|he|hb|stunde|heure|hora|ora|uur)( .*)?")
MINUTE = re.compile(r"minute|min|mn|mi|mm")
PART = re.compile(
    r"(.* )?(period|interval|slot|beep|prompt|occasion|wave|step|tick|frame|season|half|semester"
    r"|quarter|qtr|week|wk|doy|weekday|second|sec|hhmm|hhmmss|tod|uhrzeit|clock)( ?(no|nr|number))?"
    r"|t|seas|saison|quartal|trimestre|wochentag|[mun](s|secs?)|(milli|micro|nano)sec(ond)?s?"
)
# Units that are long enough to have rows inside them.
UNIT = re.compile(r"(.* )?(day|week|month|hour|minute|min|second|sec)s?( (no|nr|number))?")

# Columns that tell rows apart: repeats of one experiment, things observed, and different series.
REPEAT = re.compile(
    r"(recording|subject|subj|participant|patient|session|trial|run|episode"
    r"|replicate|experiment|individual|person|segment|trajectory)( ?(id|no|nr|number))?"
)
OCCASION = re.compile(r"(session|trial|run|episode|segment)( ?(no|nr|number))?")
ID = re.compile(rf"(.* )?id|entity( ?(id|no|nr|number))?|{REPEAT.pattern}")
PLACE = re.compile(
    r"(site|station|store|shop|country|state|region|county|city|zone|firm|company|unit|group"
    r"|sensor|device|machine|plant|household|user|customer|product|item|node|animal|mouse"
    r"|rat|cow|plot|well|school|bank|fund|stock|asset|sector|industry|province|district|area)"
    r"( ?(code|no|nr|number))?|.*(key|fips|code)|[a-z]{1,8}id(?<!mid)(?<!grid)(?<!bid)"
)
SERIES = re.compile(
    r"(series|variable|var|indicator|metric|measure|parameter|pollutant|signal|channel|feature"
    r"|ticker|symbol)( ?(id|code|name))?|unique id"
)
# Generic names such as "close" or "value", where only the file's name identifies the series.
MEASURE = re.compile(
    r"(adj |adjusted )?(open|high|low|close|last|volume|vol|price|value|return|change|vwap|bid|ask"
    r"|dividends|stock splits|close last|obs value)"
)


_MONTHS = [
    "januar jänner janvier janv enero ene gennaio gen janeiro januari",
    "februar février févr fevrier febrero febbraio fevereiro fev februari",
    "märz mär mrz mars marzo março maart mrt",
    "avril avr abril abr aprile",
    "mai mayo maggio mag maio mei",
    "juni juin junio giugno giu junho",
    "juli juillet juil julio luglio lug julho",
    "août aout agosto ago augustus",
    "sept septembre septiembre settembre set setembro",
    "oktober okt octobre octubre ottobre ott outubro out",
    "novembre noviembre novembro",
    "dezember dez décembre déc decembre diciembre dic dicembre dezembro",
]
# The number of each month, in English and in six other languages.
MONTH_NUMBERS = {
    name.lower(): number
    for number, names in enumerate(_MONTHS, 1)
    for name in (calendar.month_name[number], calendar.month_abbr[number], *names.split())
}


def is_part_of_time(word: str) -> bool:
    """Say whether a column's name is that of a time or part of one, such as "hour" or "week"."""
    return any(kind.fullmatch(word) for kind in (TIME, MONTH, DAY, HOUR, MINUTE, PART))


def is_label(word: str) -> bool:
    """Say whether a column's name is that of an id of recordings or series, such as "site"."""
    return any(kind.fullmatch(word) for kind in (ID, PLACE, SERIES))
