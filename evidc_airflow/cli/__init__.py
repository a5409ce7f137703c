"""The `evidc` command: the same gate, without Airflow."""

import atexit
import gc
import os
import re
import sys
import traceback
from collections.abc import Sequence

from evidc_airflow.cli.arguments import build_parser
from evidc_airflow.core.jit import rare_collections
from evidc_airflow.errors import EviDCError, one_line

ERROR, INTERRUPTED, PIPE_CLOSED = 2, 130, 141

atexit.register(gc.freeze)  # Python's last collection would take a tenth of a small check's time.


@rare_collections()
def main(argv: Sequence[str] | None = None) -> int:
    """Exit 0: passed. 1: the gate failed, and nothing else. 2: an error, told in one line."""
    words = sys.argv[1:] if argv is None else argv
    try:
        options = build_parser().parse_args(words)
        from evidc_airflow.cli import commands, terminal

        terminal.allow_any_text(options)
        with terminal.narration(verbose=options.verbose):
            code: int = getattr(commands, options.command)(options)
        sys.stdout.flush()
        return code
    except KeyboardInterrupt:
        print("evidc: interrupted. It is safe to run again.", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        # The reader has gone, as in `evidc rules | head`. Python must not flush again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    except EviDCError as error:
        message = " ".join(str(error).splitlines())
    except Exception as error:
        cause = f"unexpected {type(error).__name__} ({one_line(error)})"
        details = "--verbose shows where it happened."
        message = f"{cause}; {traceback.format_exc() if '--verbose' in words else details}"
    print(f"evidc: error: {_hide_passwords(message)}", file=sys.stderr)
    return ERROR


def _hide_passwords(message: str) -> str:
    """A misplaced URL comes back in argparse's complaint."""
    message = re.sub(r"(://[^/:@\s]*:)[^\n]*@", r"\1***@", message)
    return re.sub(r"(?i)((?:password|pwd|token)=)[^&\s]+", r"\1***", message)
