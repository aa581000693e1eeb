"""Bytes to statements: decoding, the Lark grammar, values, units and expressions."""
