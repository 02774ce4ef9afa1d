"""Copy formulations/ into the built manual, so that links to it work there as on a code host."""

from pathlib import Path

import griffe
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
# The API reference would otherwise show these properties as methods.
griffe.stdlib_decorators["cvxdag.core.caching.cached_property"] = {"cached", "property"}


def on_files(files, config):
    for path in sorted(ROOT.glob("formulations/*.py")):
        files.append(File.generated(config, f"formulations/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, **_):
    return markdown.replace("](../formulations/", "](formulations/")
