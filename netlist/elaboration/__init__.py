"""Statements to a circuit: includes, hierarchy, tables and wiring."""
