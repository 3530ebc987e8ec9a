"""The front door: checks, stages, derivatives and batches."""
