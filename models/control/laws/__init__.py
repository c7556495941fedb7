"""The control laws among which the PID chooses, by the body that was measured."""
