"""Races reftoken against nginx, HAProxy and Envoy. Start it with the `run` script beside this file."""
