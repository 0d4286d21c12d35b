"""The commands, and the configs and tables that they read."""
