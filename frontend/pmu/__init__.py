"""`serve` and `record`: a netlist played as PMU streams, and a stream written down."""
