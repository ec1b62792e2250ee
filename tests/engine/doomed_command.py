"""``python -m tests.engine.doomed_command SIGNAL WORDS...`` is ``loopy-dist WORDS...``, but it
sends itself the signal once it has a checkpoint.
"""

import os
import signal
import sys

import dask.config

from loopy_dist.cli import main
from tests.engine.faults import Script, after_checkpoint

if __name__ == "__main__":
    name, *words = sys.argv[1:]

    def signal_self(step):
        os.kill(os.getpid(), getattr(signal, name))
        if name == "SIGINT":
            step.workers.stopping.wait()

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    dask.config.set({"loopy-dist.checkpoint-seconds": 0})
    Script(setattr).once(after_checkpoint, signal_self)
    main(words)
