"""What the commands share: options, jobs and JSON."""
