"""Find one spherical wave in a set of traces, and grade its fit."""
