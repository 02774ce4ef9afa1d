"""One self-contained HTML page about a result, and the folder of ``cvxdag learn --out``."""

from cvxdag.report.page import write_folder, write_report

__all__ = ["write_folder", "write_report"]
