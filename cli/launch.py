"""The entry point: what has to happen before anything slow is imported, and after all is done."""

import os
import sys


def main() -> None:
    # Until there is work to undo, Ctrl-C ends the process at once, and without a traceback.
    try:
        import signal

        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, signal.SIG_DFL)
    except KeyboardInterrupt:
        sys.exit(130)
    import atexit
    import gc
    import gettext
    import warnings

    # Imports make many objects and no garbage. Searching them costs a tenth of a small job.
    gc.set_threshold(50_000)
    # A free-threaded Python turns its lock back on for the kernels, and would say so at every run.
    warnings.filterwarnings("ignore", "The global interpreter lock", RuntimeWarning)
    # There are no translations, and click's search for some would take a millisecond or two.
    gettext.gettext = gettext.NullTranslations().gettext
    exit_codes: list[int] = []
    atexit.register(_skip_teardown, exit_codes)  # first, so that it runs after every other handler
    from .main import main as run

    try:
        run()
    except SystemExit as done:
        if isinstance(done.code, int):
            exit_codes.append(done.code)
        raise


def _skip_teardown(exit_codes: list[int]) -> None:
    """End a command that has finished without freeing its modules, which takes milliseconds."""
    if not exit_codes:
        return
    try:
        sys.stdout.flush()
        sys.stderr.flush()
    except (OSError, ValueError, AttributeError):
        return
    os._exit(exit_codes[0])
