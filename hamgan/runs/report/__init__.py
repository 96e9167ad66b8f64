"""One self-contained HTML page that judges a checkpoint."""

from hamgan.runs.report.page import write_report

__all__ = ["write_report"]
