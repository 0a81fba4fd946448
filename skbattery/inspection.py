"""Which test to run next, and which parameters the tests can determine."""

from ._design.ranking import rank_tests
from ._stored import publish

__all__ = ["rank_tests"]
publish(__name__)
