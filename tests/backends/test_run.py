import signal

import pytest

import cvxdag as cd


def test_first_interrupt_stops_every_part_and_the_second_raises():
    with cd.Run() as run:
        part = run.part(1000)
        assert run.stopped is None
        signal.raise_signal(signal.SIGINT)
        assert (run.stopped, part.stopped, run.remaining) == ("interrupt", "interrupt", 0)
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_part_ends_alone():
    run = cd.Run(1000)
    assert run.part(0).stopped == "time limit"
    assert run.stopped is None


def test_progress_shows_the_gap_on_standard_error_and_only_when_wanted(capsys):
    with cd.Run() as run:
        run.report("search", 0.5, objective=2.0, lower_bound=1.9)
    assert capsys.readouterr() == ("", "")
    with cd.Run(progress=True) as run:
        run.report("search", 0.5, objective=2.0, lower_bound=1.9)
    out, err = capsys.readouterr()
    assert not out
    assert "search  50%" in err
    assert "gap 5.000%" in err


@pytest.mark.parametrize(
    "setting",
    [{"time_limit": v} for v in (0, -1, float("nan"), "5")]
    + [{"seed": v} for v in (-1, 0.5, None)],
    ids=repr,
)
def test_impossible_settings_are_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        cd.Run(**setting)
