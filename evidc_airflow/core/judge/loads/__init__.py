"""The table's own loads: how its cursor tells them apart, and what became of each."""
