"""A lineage graph with history, asked about its past."""
