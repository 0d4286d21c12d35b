"""The multiloop functional renormalization group."""
