"""Tasks, threads, ranks, checkpoints and memory."""
