"""The agents that ARMS is compared with, built on Stable-Baselines3 (the ``baselines`` extra)."""
