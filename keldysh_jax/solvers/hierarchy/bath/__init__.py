"""The fit of a bath by a few damped modes."""
