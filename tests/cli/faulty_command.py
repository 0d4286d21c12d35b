"""`keldysh-jax`, which sends itself a signal at an exact moment.

The first argument is `none`, `SIGNAL:step:STAGE:N` for just after a stage's N-th step, or
`SIGNAL:save:STAGE:N` for when its N-th checkpoint is written but does not yet have its name.
A command that a signal has stopped is run once more, which saves compiling it in a new process.
"""

import os
import signal
import sys

from keldysh_jax.cli.main import main
from keldysh_jax.cli.session import monitors


def arm(name, moment, stage, count):
    def strike():
        os.kill(os.getpid(), signal.Signals[name])

    def report(self, current, **figures):
        plain_report(self, current, **figures)
        if current == stage and figures.get("iteration", figures.get("step")) == int(count):
            strike()

    def audit(event, arguments):
        if event == "os.rename" and str(arguments[1]).endswith(f"{stage}/{count}"):
            strike()

    if moment == "save":
        sys.addaudithook(audit)
    else:
        plain_report, monitors.Printer.report = monitors.Printer.report, report


if __name__ == "__main__":
    if sys.argv[1] != "none":
        arm(*sys.argv[1].split(":"))
    status = main(sys.argv[2:])
    print(f"status {status}")
    sys.exit(main(sys.argv[2:]) if status > 128 else status)
