"""Atomic safetensors files, and readers for what earlier releases stored."""
