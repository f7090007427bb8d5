"""The entry point: what has to happen before anything slow is imported."""

import gc
import signal


def main() -> None:
    # Until there is work to undo, Ctrl-C ends the process at once, and without a traceback.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    # Imports make many objects and no garbage. Searching them costs a tenth of a small job.
    gc.set_threshold(50_000)
    from .main import main as run

    try:
        run()
    finally:
        gc.freeze()
