"""Result files, summaries and checkpoints. `docs/output.md` describes what they hold."""
