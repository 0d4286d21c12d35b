"""Messages between processes that share no devices, by way of JAX's coordinator.

To JAX each of them stays a single process. The coordinator still ends all if one dies.
"""

import atexit
import json
import time
from typing import Any

from keldysh_jax._util.private_jax import distributed_state

_LONGEST_PAUSE = 0.5  # seconds between two looks


class Coordinator:
    """Time passes in rounds, each of which ends when all processes have called `gathered`."""

    def __init__(self, cluster: dict[str, Any]) -> None:
        """Connect, with the arguments of `jax.distributed.initialize`."""
        state = distributed_state()
        state.initialize(**cluster)
        atexit.register(state.shutdown)
        self._client: Any = state.client
        self.rank, self.processes, self._round = state.process_id, state.num_processes, 0

    def post(self, topic: str, value: Any) -> None:
        """Leave a JSON value for this round."""
        key = f"{topic}/{self._round}/{self.rank}"
        self._client.key_value_set(key, json.dumps(value), allow_overwrite=True)

    def posted(self, topic: str) -> list[Any]:
        """What has been left in this round so far, by rank."""
        entries = self._client.key_value_dir_get(f"{topic}/{self._round}/")
        by_rank = {int(key.rpartition("/")[2]): text for key, text in entries}
        return [json.loads(by_rank[rank]) for rank in sorted(by_rank)]

    def gathered(self, value: Any) -> list[Any]:
        """The value of each process, however long the last one takes."""
        self.post("gather", value)
        pause = 0.002
        while len(values := self.posted("gather")) < self.processes:
            time.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)
        self._round += 1
        return values
