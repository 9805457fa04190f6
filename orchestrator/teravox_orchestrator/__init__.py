"""Job files, plans, queues, workers and the command line."""
