"""Long jobs: in parallel, saved as they go, and resumable."""
