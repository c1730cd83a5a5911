"""What users state: convex problems, stages, their graph, and two-stage models."""
