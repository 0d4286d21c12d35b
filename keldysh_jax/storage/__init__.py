"""Result files and summaries. `docs/output.md` describes what they hold."""
