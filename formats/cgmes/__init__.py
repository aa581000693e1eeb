"""CGMES models, and the UCTE and XIIDM files that pypowsybl reads into the same form."""
