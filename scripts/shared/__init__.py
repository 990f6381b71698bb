"""What the commands share: options, progress, jobs and the compilation cache."""
