"""What is asked: the job file, its plan and the plan's cost."""
