"""The benchmark suites, and what runs their trials."""
