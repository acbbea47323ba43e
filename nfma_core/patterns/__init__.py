"""Antenna patterns from the files of field solvers and measuring chambers."""
