"""Takes, saves and resumes a step of any method."""
