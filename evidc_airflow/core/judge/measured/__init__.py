"""Rules that hold a number of each load to its past: forecast, limits and learning."""
