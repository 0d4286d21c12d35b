"""The vertex as a result: its values, susceptibilities, checks and stored form."""
