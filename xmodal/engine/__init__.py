"""How work gets done: tasks, workers, memory, checkpoints and progress. It knows no physics."""
