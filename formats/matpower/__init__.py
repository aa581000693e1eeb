"""MATPOWER cases, and the part of MATLAB that their files use."""
