"""The default rules: where to probe, which edge to take, and what places are worth."""
