"""Snapshots of earlier formats, upgraded once on opening. No other code knows those formats."""
