"""The paper's rules, for one body."""
