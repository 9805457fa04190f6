"""Commands for workers and buckets."""
