"""Rules that no row has broken: how they are learned and trusted."""
