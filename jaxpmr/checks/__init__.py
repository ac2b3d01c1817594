"""Find the usual mistakes in a penalty or a family of your own, and say what to fix."""

from jaxpmr.checks.family import check_family
from jaxpmr.checks.penalty import check_penalty
from jaxpmr.checks.tracing import CheckError

__all__ = ["CheckError", "check_family", "check_penalty"]
