"""Summing rows by queries, so that only the new ones leave the warehouse."""
