"""The ``torchdoa`` command. Nothing loads torch until there is something to estimate."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence

import typer

from torchdoa.cli._options import CalibrateOptions, CompileOptions, Options, app
from torchdoa.cli._patterns import with_patterns_expanded
from torchdoa.cli._wording import with_flags

__all__ = ["main"]

# Typer raises Click's exceptions, or those of its own copy of Click, and exports only this one.
_USAGE_ERROR = next(kind for kind in typer.BadParameter.__mro__ if kind.__name__ == "UsageError")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0, or 2 after one line about bad input."""
    if arguments is None:
        # The process is ours. Searching the objects of torch and Numba for cycles, as they load
        # and again at exit, would take longer than a small estimate.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
        arguments = sys.argv[1:]
    try:
        parsed = app(list(arguments) or ["--help"], prog_name="torchdoa", standalone_mode=False)
        if not isinstance(parsed, Options | CalibrateOptions | CompileOptions):
            return parsed or 0
        _run_plainly(parsed)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as head, has had enough. Python flushes once more on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    except (ValueError, OSError) as error:
        return _refuse(str(error))
    except Exception as error:
        # Torch has no class for a failed allocation on the CPU.
        if isinstance(error, MemoryError) or "can't allocate memory" in str(error):
            return _refuse("out of memory: use a coarser --grid, or a smaller --block")
        if not isinstance(error, _USAGE_ERROR):
            raise
        return _refuse(error.format_message())  # type: ignore[attr-defined]
    return 0


def _dispatch(options: Options | CalibrateOptions | CompileOptions) -> None:
    if isinstance(options, CompileOptions):
        from torchdoa.cli._compile import compile_kernels

        for name in compile_kernels():
            print(f"{name} is ready", flush=True)
        return
    options = with_patterns_expanded(options)
    options.check()
    if isinstance(options, CalibrateOptions):
        from torchdoa.cli._calibrate import calibrate_files

        calibrate_files(options)
    else:
        from torchdoa.cli._run import run

        run(options)


def _run_plainly(options: Options | CalibrateOptions | CompileOptions) -> None:
    """Run a command, with each warning as one line, once."""
    said: set[str] = set()

    def say_once(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            _say("warning", str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = say_once
        _dispatch(options)


def _refuse(message: str) -> int:
    _say("error", message)
    return 2


def _say(kind: str, message: str) -> None:
    line = "".join(letter if letter.isprintable() else " " for letter in with_flags(message))
    print(f"torchdoa: {kind}: {line}", file=sys.stderr)
