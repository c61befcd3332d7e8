"""Agents, training, runs on disk, and the benchmark suite."""
