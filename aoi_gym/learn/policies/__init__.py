"""Learned policies as plain arrays, and their files."""
