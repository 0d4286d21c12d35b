"""Hartree, PT2, parquet and the flows, which share one vertex on a frequency grid."""
