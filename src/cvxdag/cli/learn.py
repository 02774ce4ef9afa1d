"""``cvxdag learn``."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from cvxdag.cli.destinations import check_file
from cvxdag.cli.firmness import (
    BOOTSTRAP_FILE,
    COMPARISON_FILE,
    MARGINS_FILE,
    RECORDINGS_FILE,
    show_bootstrap,
    show_margins,
    show_recordings,
)
from cvxdag.cli.settings import fit_options, knowledge, read_data, show_notes
from cvxdag.cli.terminal import Exit, say, warn, write_document
from cvxdag.recipes.learn import learn
from cvxdag.recipes.presets import Preset
from cvxdag.results.result import Result
from cvxdag.results.summary import Summary


def run(args: Namespace) -> Exit:
    """Fit the files, and print the graph."""
    options = fit_options(args)
    Preset.from_arguments(options)  # Refuses a bad formulation before the data are read.
    folder, constraints, dataset = output_folder(args), knowledge(args), read_data(args)
    result = learn(dataset, constraints=constraints, **options)
    return present(args, result, len(dataset.notes), folder)


def output_folder(args: Namespace) -> Path | None:
    """Return the folder of ``--out``, once it is clear that the files can be written there."""
    if "out" not in args:
        return None
    from cvxdag.report.page import FOLDER_FILES

    folder = Path(args.out).expanduser()
    optional = {"margins": MARGINS_FILE, "bootstrap": BOOTSTRAP_FILE}
    optional |= {"compare": COMPARISON_FILE, "by_recording": RECORDINGS_FILE}
    for name in [*FOLDER_FILES, *(name for flag, name in optional.items() if flag in args)]:
        check_file("--out", folder / name, args.files, parents=True)
    return folder


def present(
    args: Namespace,
    result: Result,
    notes_shown: int,
    folder: Path | None,
    answer: Callable[[], None] | None = None,
) -> Exit:
    """Write a result, and print it or its `answer`. Its first notes have been printed already."""
    show_notes(args, result.notes[notes_shown:])
    groups = vars(args).get("compare")
    # The files come first in case the pipe is closed, and printing goes on if the disk is full.
    try:
        if folder is not None:
            from cvxdag.report.page import FOLDER_FILES, write_folder

            write_folder(result, folder, groups=groups)
            say(f"wrote {', '.join(FOLDER_FILES)} in {folder}")
    finally:
        if answer:
            answer()
        else:
            show(result, args.format)
    written = [RECORDINGS_FILE, *[COMPARISON_FILE] * bool(groups)] * bool(result.graph._recordings)
    if written:
        show_recordings(result, args, folder)
    interrupted = result.stopped == "interrupt"
    # Margins and the bootstrap are slow, so the report is written before them and again after.
    more: dict[str, Any] = {}
    try:
        if "margins" in args and not interrupted:
            more["margins"], interrupted = show_margins(result, args, folder)
        if "bootstrap" in args and not interrupted:
            more["bootstrap"] = show_bootstrap(result, args, folder)
    finally:
        if more and folder is not None:
            write_folder(result, folder, groups=groups, **more)
        if folder is not None:
            _name_older_tables(folder, [*written, *(f"{name}.csv" for name in more)])
    return Exit.INTERRUPTED if interrupted else Exit.DONE


def _name_older_tables(folder: Path, written: list[str]) -> None:
    """Warn of tables that would pass for this fit's. They may be the user's own, so they stay."""
    tables = MARGINS_FILE, BOOTSTRAP_FILE, COMPARISON_FILE, RECORDINGS_FILE
    if older := [name for name in tables if name not in written and (folder / name).exists()]:
        warn(f"not from this fit, and left in {folder}: {', '.join(older)}")


def show(result: Result, format: str) -> None:
    """Print a result. Its notes and warnings have gone to standard error already."""
    if format == "table":
        print(replace(Summary.of(result, None), notes=(), warnings=()).text())
    else:
        from cvxdag.exports import render

        write_document(render(result.graph, format))
