"""Tools that know no physics: checks of values, text, files, tracing, devices and compiling."""
