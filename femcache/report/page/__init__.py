"""The web page of a result."""

from femcache.report.page.document import write_report

__all__ = ["write_report"]
