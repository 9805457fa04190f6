"""What has happened: a run's state, receipts and published paths."""
