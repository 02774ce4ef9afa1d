"""How many of 1,000 random panels and diaries are read rightly with no option."""

from collections import Counter

from tests.benchmarks.measuring import main
from tests.data.studies import study


def studies(targets, seed, count=1000):
    verdicts = Counter(study(number).verdict() for number in range(seed, seed + count))
    print(dict(verdicts))
    targets.check("misread in silence", verdicts["silent"], most=0)
    targets.check("share read rightly", verdicts["right"] / count, least=0.95)


if __name__ == "__main__":
    main(__doc__, {"studies": studies})
