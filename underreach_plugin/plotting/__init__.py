"""Pictures of sets, tubes and trajectories. matplotlib is imported on first use."""
