"""A controller that learns the body from the agent's own steps."""
