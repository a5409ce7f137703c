"""Servers that speak each warehouse's protocol. Each takes a port and a folder."""
