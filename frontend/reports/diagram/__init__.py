"""The one-line diagram, as shapes that the page and the picture both draw.

A point is a complex number, with the imaginary axis pointing down. The unit is a cell, which holds one bus.
"""
