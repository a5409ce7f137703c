"""Errors. Each message is one line that names the cause and the remedy."""


class EviDCError(Exception):
    """The root of every error this package raises."""


class UsageError(EviDCError, ValueError):
    """A setting or an input is wrong, so trying again cannot help."""


class RuleError(UsageError):
    """A rule does not parse, or does not fit the table."""


class LimitError(UsageError):
    """The input is past a stated limit."""


class TransientError(EviDCError):
    """A fault that may pass, such as a lost connection: trying again is safe."""


class CancelledError(EviDCError):
    """The run was killed or timed out before its commit."""


def one_line(error: BaseException) -> str:
    """Another library's error, short enough to quote as the cause in one of ours."""
    text = " ".join(str(error).split()).rstrip(".") or type(error).__name__
    return text if len(text) <= 300 else text[:300] + "..."
