"""Inference without resampling."""
