"""The solved state as plain data (`solved.py`), and the functions that read it."""
