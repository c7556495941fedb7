"""Atomic safetensors files."""
