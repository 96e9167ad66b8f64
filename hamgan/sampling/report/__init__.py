"""One self-contained HTML page that judges a checkpoint."""

from hamgan.sampling.report.page import write_report

__all__ = ["write_report"]
