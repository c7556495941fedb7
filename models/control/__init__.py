"""From a target to actions."""
