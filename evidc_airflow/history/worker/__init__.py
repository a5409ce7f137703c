"""Summing rows that stream through the worker, or through Spark's executors."""
