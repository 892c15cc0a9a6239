"""The `dujax` command. JAX is imported only once the arguments are known to be good."""

import io
import os
import sys
from collections.abc import Sequence

from ..capacity._traces.errors import printable
from .arguments import UsageError, parse

# Shells report a process that a signal ended as 128 plus the signal's number.
_INTERRUPTED, _BROKEN_PIPE = 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Runs a command and returns its exit status. A failure is one line on standard error."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        print(_run(argv), flush=True)
    except KeyboardInterrupt:
        return _fail("interrupted", _INTERRUPTED)
    except BrokenPipeError:
        # Python flushes once more as it exits, and would complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except Exception as error:
        if os.environ.get("DUJAX_DEBUG"):
            raise
        return _fail(_explain(error), 2 if isinstance(error, UsageError) else 1)
    return 0


def _run(argv: Sequence[str] | None) -> str:
    arguments = parse(argv)
    from .runtime import configure_jax

    configure_jax()
    from .commands import run

    return run(arguments)


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return "out of memory. Use wider bins (--bin), or fewer series or budgets."
    if isinstance(error, ValueError | ImportError | OSError):
        return str(error)
    first_line = str(error).strip().partition("\n")[0]
    return f"unexpected {type(error).__name__}: {first_line} (DUJAX_DEBUG=1 shows the traceback)"


def _fail(message: str, status: int) -> int:
    print(f"dujax: error: {printable(message)}", file=sys.stderr)
    return status
