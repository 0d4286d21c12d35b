"""One run of a command: its job, its output folder and its checkpoints."""
