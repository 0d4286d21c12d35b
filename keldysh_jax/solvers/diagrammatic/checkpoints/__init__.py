"""The state of a parquet iteration or of a flow, on disk."""
