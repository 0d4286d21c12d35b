"""What every solver returns: the solved state, its recipe, error bars and verdicts."""
