import json

from keldysh_jax._util.checkpoint_folder import Record
from keldysh_jax._util.monitor import Monitor


class Stopping(Monitor):
    """Keeps the last record as a file would, and is interrupted after saving one of some steps."""

    def __init__(self, steps):
        self.steps, self.record = steps, None

    def load_record(self, stage):
        return self.record

    def save_record(self, stage, step, content):
        self.record = Record(step, json.loads(json.dumps(content)))
        if step in self.steps:
            raise KeyboardInterrupt
