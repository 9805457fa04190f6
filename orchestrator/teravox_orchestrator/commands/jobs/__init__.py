"""Commands that plan, run and manage a job."""
